"""The update of every kind of script, against finite differences that use no tape."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, generator

from firedrake_hdsa import DiscrepancyPrior, HDSAError, KroneckerPosterior, OptimumSensitivity
from firedrake_hdsa.discrepancy import unwrap_posterior
from firedrake_hdsa.hessian.solver import UNDAMPED_SOLVE
from firedrake_hdsa.optimum.linear import perturbation_by
from scripts import SCRIPTS, record, states


def random_like(controls, seed):
    rng, comm = generator(seed, controls[0].comm), controls[0].comm
    fields = [rng.uniform(z.function_space(), -0.3, 0.3) for z in controls]
    for f in fields:
        if f.ufl_element().family() == "Real":
            f.assign(comm.bcast(rng.uniform(-0.3, 0.3)))
    return fields


def product(left, right):
    return sum(assemble(inner(a, b) * dx) for a, b in zip(left, right))


def papers_step(Jhat, z, state, runs, engine="fast"):
    """−H⁻¹ b. These controls are no optima, so `update_control` would add the gradient to b."""
    V = [u.function_space() for u in runs[0][1]]
    prior = DiscrepancyPrior(V, z, gamma=1.0, epsilon=0.01, zeta=1.0)
    sensitivity = OptimumSensitivity(Jhat, z, state, engine=engine)
    posterior = KroneckerPosterior(prior, sensitivity.discrepancies(runs), alpha=1e-18)
    problem = sensitivity._problem
    perturbation = perturbation_by(problem.derivatives, unwrap_posterior(posterior).mean)
    return problem.model.controls.functions(
        -problem.quadratic.solve(perturbation, 0.0, UNDAMPED_SOLVE)
    )


def check_against_differences(script):
    Jhat, state = record(script)
    centre, offset = script.controls, random_like(script.controls, 1)
    controls = [centre, combine((1, centre), (1, offset))]
    runs = [(z, states(script, z, 0.7)) for z in controls]
    first, second = (combine((1, high), (-1, states(script, z, 0.0))) for z, high in runs)

    def objective(move, weight):
        """With the affine discrepancy through both runs that has the least slope."""
        along = product(offset, move) / product(offset, offset)
        shifts = iter(combine((weight * (1 - along), first), (weight * along, second)))
        z = combine((1, centre), (1, move))
        return script.run(z, 0.0, lambda u: combine((1, u), (1, next(shifts))))

    def mixed_derivative(direction, move, weight, h=1e-3):
        corners = [(a, b) for a in (h, -h) for b in (h, -h)]
        return sum(
            objective(combine((a, direction), (b, move)), b * weight) / (4 * a * b)
            for a, b in corners
        )

    step = papers_step(Jhat, centre, state, runs)
    try:
        assert error(papers_step(Jhat, centre, state, runs, "pyadjoint"), step) < 1e-3
    except HDSAError:
        assert not script.pyadjoint_is_right

    # H step + B θ = 0, tested in the Hessian's norm along the step and along another direction.
    size = product(step, step) ** 0.5
    assert size > 1e-4
    step, weight, other = combine((0.3 / size, step)), 0.3 / size, random_like(centre, 2)
    energy = mixed_derivative(step, step, 0.0)
    assert abs(mixed_derivative(step, step, weight)) < 1e-5 * energy
    scale = (energy * mixed_derivative(other, other, 0.0)) ** 0.5
    assert abs(mixed_derivative(other, step, weight)) < 1e-5 * scale
    return Jhat, state


QUICK = "nonlinear_with_cross_term", "time_loop_summed_from_initial_condition"
COMMON = "lagrange", "mixed", "coefficient", "dirichlet_data", "point_observations"
# These number, share or reduce their unknowns in a way of their own.
ON_RANKS = """point_observations nullspace_and_fieldsplit geometric_multigrid lagrange_multiplier
dirichlet_component_of_mixed submesh numbers_and_a_field postprocessed point_sources restricted
solve_in_the_real_space_and_a_cofunctions_action default_missing_value extruded""".split()


def marked(name):
    marks = [pytest.mark.quick] * (name in QUICK)
    marks += [pytest.mark.long] * (name not in (*QUICK, *COMMON))
    marks += [pytest.mark.ranks] * (name in (*QUICK, *ON_RANKS))
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", list(map(marked, SCRIPTS)))
def test_update_matches_finite_differences_and_pyadjoint(name):
    script = SCRIPTS[name](COMM_WORLD)
    Jhat, state = check_against_differences(script)
    if script.pyadjoint_is_right and COMM_WORLD.size == 1:
        direction, z = random_like(script.controls, 3), script.controls
        with set_working_tape(Jhat.tape):
            Jhat(z)
            Jhat.derivative()
            expected = Jhat.hessian(direction)
            Jhat(combine((1, z), (1, direction)))  # where an optimiser might leave the tape
        assert error(OptimumSensitivity(Jhat, z, state).hessian(direction), expected) < 1e-8


@pytest.mark.long
@pytest.mark.ranks
def test_mesh_on_another_communicator():
    """Only some of the ranks take part, so any use of COMM_WORLD would hang."""
    comm = COMM_WORLD.Split(int(COMM_WORLD.rank == COMM_WORLD.size - 1))
    if COMM_WORLD.rank < max(1, COMM_WORLD.size - 1):
        check_against_differences(SCRIPTS["numbers_and_a_field"](comm))
    COMM_WORLD.Barrier()
