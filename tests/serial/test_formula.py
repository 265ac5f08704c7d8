import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from bigrid_hpc import InputError
from bigrid_hpc.formulas.functions import DEFINITIONS, evaluate
from bigrid_hpc.formulas.intervals import bounds
from bigrid_hpc.formulas.parser import Scope
from bigrid_hpc.formulas.switches import conditions, first_flip
from bigrid_hpc.model.potential import Potential


def value(text, x=0.5, **parameters):
    return float(evaluate(Scope(parameters).parse(text, "x"), x=x))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.25),
        ("2^3^2", 512),
        ("2**-x**2", 2**-0.25),
        ("1 - 2 - 3 + 8 / 4 / 2", -3),
        ("1/2 + .5e1 + 1.E-1", 5.6),
        ("min(3, x, 2) + MAX(x, 1)", 1.5),
        ("(x < 0.5) + 2 * (x <= 0.5) + 4 * (x > 0.2) + 8 * (x >= 0.6)", 6),
        ("if(x > 1, log(-x), ln(x))", math.log(0.5)),
        ("atan2(x, -x) − π", -math.pi / 4),
        ("x² + erf(x)", 0.25 + math.erf(0.5)),
        ("+".join(["x"] * 3000), 1500),
    ],
    ids=lambda item: str(item)[:30],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_parameters_in_any_order_and_with_any_name():
    assert value("lambda + S * E", **{"lambda": "2 * S", "S": "E + x", "E": 3}) == 17.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("x.real", "found '.'"),
        ("2 x", "where an operator such as . should be"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin(x", "ends where"),
        ("", "ends where"),
        ("sin(x, 1)", "takes 1 argument"),
        ("x + t", "depends on t"),
        ("0 < x < 1", "cannot be chained"),
        ("x / 0", "not a finite real"),
        ("sqrt(-1)", "not a finite real"),
        ("(1 + x^4)^log(-2)", "an exponent is not a finite real"),
        ("x^(1 / 0)", "an exponent is not a finite real"),
        ("9^9^9^9", "not a finite real"),
        ("((x + x)^999)^999", "power beyond 1000"),
        ("(" * 500 + "x" + ")" * 500, "nests more than 40"),
        ("x + " * 9000 + "x", "Shorten it to 20000"),
    ],
    ids=lambda item: item[:30],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_parameters_cannot_loop_or_explode():
    with pytest.raises(InputError, match="a -> b -> a"):
        value("a", a="b", b="a")
    doubling = {f"p{n + 1}": f"sin(p{n}) * cos(p{n})" for n in range(35)}
    with pytest.raises(InputError, match="exceeds 20000 terms"):
        value("p35", p0="x", **doubling)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_derivatives_match_differences(name):
    arguments = ", ".join(["x^2", "1 - x", "3 * x"][: DEFINITIONS[name].arity])
    expression = Scope().parse(f"{name}({arguments})", "x")
    points = np.array([0.3, 0.8])
    for _ in range(2):
        difference = (evaluate(expression, x=points + 1e-6) - evaluate(expression, x=points - 1e-6)) / 2e-6
        expression = expression.diff(sympy.Symbol("x"))
        assert evaluate(expression, x=points) == pytest.approx(difference, abs=1e-6)


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*"x012.e+-*/^(),< ", "sin(", "sqrt(", "min(", "if(", "1e308", "pi", "é"]), max_size=12)
)
def test_any_text_parses_or_is_refused(tokens):
    try:
        expression = Scope().parse("".join(tokens), "x")
    except InputError as refusal:
        assert str(refusal).endswith((".", "?"))
    else:
        assert evaluate(expression, x=np.array([0.3, -2])).shape == (2,)


@given(st.floats(-2, 2), st.floats(-2, 2), st.lists(st.integers(-3, 3), min_size=1, max_size=7))
def test_secant_is_exact_for_polynomials(u, v, coefficients):
    text = " + ".join(f"{c} * (u - 0.5)^{power}" for power, c in enumerate(coefficients))
    potential = Potential(Scope().parse(text, "u"))
    points, weights = potential.secant_rule()
    secant = weights @ evaluate(potential.force, u=u + points * (v - u))
    assert secant * (v - u) == pytest.approx(np.diff(evaluate(potential.density, u=[u, v]))[0], abs=1e-9)


def test_constants_of_two_wells():
    for text, wells, lipschitz, concavity in (
        ("(u^2 - 1)^2 / 4", (-1, 1), 2, 1),
        ("3 * u^2 * (1 - u)^2", (0, 1), 6, 3),
    ):
        potential = Potential(Scope().parse(text, "u"))
        assert (*potential.wells, potential.lipschitz, potential.concavity) == pytest.approx(
            (*wells, lipschitz, concavity)
        )


@pytest.mark.parametrize("name", DEFINITIONS)
@given(st.floats(-4, 4), st.floats(0, 3), st.floats(-2, 2))
@settings(max_examples=25)
def test_bounds_hold_every_value(name, low, width, y):
    arguments = ["x * y - 0.3", "1 - x^2", "1 / (x - 5)^3"][: DEFINITIONS[name].arity]
    expression = Scope().parse(f"y - 2 * {name}({', '.join(arguments)})", "xy")
    values = evaluate(expression, x=np.linspace(low, low + width, 200), y=y)
    least, most = bounds(expression, x=(low, low + width), y=y)
    values = values[np.isfinite(values)]
    assert (values >= least - 1e-9 * np.abs(values) - 1e-12).all() and (
        values <= most + 1e-9 * np.abs(values) + 1e-12
    ).all()


@given(st.floats(1e-3, 1e3), st.floats(-9, -1))
@settings(max_examples=25)
def test_no_pulse_is_too_short_to_be_found(centre, power):
    time, width = sympy.Symbol("t"), centre * 10**power
    (condition,) = conditions(Scope().parse(f"(t - {centre})^2 < {width**2}", "t"), time)
    assert first_flip(condition, "t", 0.0, 2e3) == pytest.approx(centre - width, rel=1e-13)
