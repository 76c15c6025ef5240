import firedrake as fd
import ufl

from fhn_firedrake.forms.fields import as_ufl
from fhn_firedrake.forms.nodes import Number


def test_a_formula_makes_one_form_whatever_its_numbers_and_the_time():
    mesh = fd.UnitIntervalMesh(1)

    def signature(a, b, time):
        field = as_ufl("field", f"{a} * x1 + {b} * x1 * t + {a} * t", mesh, Number(time))
        return (field * ufl.dx(mesh)).signature()

    assert signature(0.1, 0.9, 0.5) == signature(0.9, 0.1, 0.5) == signature(0.1, 0.9, 0.0)
