"""Answers ci/with-firedrake's questions about the running interpreter, without slow imports.

python   prints the interpreter's path, and fails unless it has a supported Firedrake
check    fails if a requirement in setup.cfg is missing
install  installs the missing ones
"""

import configparser
import os
import re
import sys

CI = os.path.dirname(os.path.abspath(__file__))


def canonical(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name).lower()


def release(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def installed() -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for folder in filter(os.path.isdir, sys.path):
        for entry in os.listdir(folder):
            if match := re.fullmatch(r"([^-]+)-(.+)\.(dist|egg)-info", entry):
                found.setdefault(canonical(match[1]), release(match[2]))
    return found


def missing() -> list[str]:
    setup = configparser.ConfigParser()
    setup.read(os.path.join(CI, os.pardir, "setup.cfg"), encoding="utf-8")
    wanted = setup["options"]["install_requires"] + setup["options.extras_require"]["test"]
    present = installed()

    def is_met(requirement: str) -> bool:
        name, _, least = requirement.replace("==", ">=").partition(">=")
        return canonical(name) in present and present[canonical(name)] >= release(least)

    # The one kind of marker in setup.cfg names a processor that the package has no wheel for.
    lines = (line.partition(";") for line in wanted.splitlines() if line)
    needed = (name for name, _, marker in lines if f'"{os.uname().machine}"' not in marker)
    return [requirement for requirement in needed if not is_met(requirement)]


def has_supported_firedrake() -> bool:
    with open(os.path.join(CI, "versions.txt"), encoding="utf-8") as versions:
        pinned = next(line for line in versions if line.startswith("firedrake=="))
    return installed().get("firedrake", ()) >= release(pinned)


def main(question: str) -> int:
    if question == "python":
        print(sys.executable)
        return not has_supported_firedrake()
    requirements = missing()
    if question == "check" or not requirements:
        return bool(requirements)
    print("with-firedrake: installing", *requirements, flush=True)
    import subprocess

    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *requirements])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
