def test_the_optimisers_import_no_firedrake(run):
    script = "import sys, fhn_firedrake.optimizers.minimize; print('firedrake' in sys.modules)"
    assert run("-c", script).stdout == "False\n"
