"""Results in words: self-contained HTML pages, and the certificate's text."""
