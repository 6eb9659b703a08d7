"""Several models whose coefficients depend on each other's unknowns."""

from typing import cast

from pyadjoint import annotate_tape

from ..aliases import FilePath, SolverParameters
from ..errors import NetworkError
from ..stepping.run import InTime, OutletPlaces, RunResult, Runs
from ..system.contribution import solve_system
from .components import Problem, Result, as_component
from .coupled import Coupled
from .evolution import Evolution
from .inputs import require_same_ranks, warn_if_cut
from .observing import Observing


class System(Observing):
    """Solves or steps models as one, so that all that depends on their unknowns is implicit.

    Parameters
    ----------
    models
        Each is a `Coupled`, or anything that a `Coupled` takes. A coefficient of one may depend
        on the unknown of any on the same mesh.

    Examples
    --------
    >>> import firedrake_netdg as nd
    >>> mesh = nd.NetworkMesh(nd.Network([[0, 0], [1, 0]], [[0, 1]]))
    >>> a, b = nd.TransientDiffusion(mesh, initial=1), nd.TransientDiffusion(mesh)
    >>> a.source, b.source = -a.u**2, a.u**2
    >>> _ = nd.System(a, b).run(until=1, dt=0.1)
    >>> round(b.mass, 3)
    0.5
    """

    def __init__(self, *models: Problem) -> None:
        self._models, self._components = models, [as_component(model) for model in models]
        lone = [
            own for m in models for own in ((m.bulk, m.network) if isinstance(m, Coupled) else (m,))
        ]
        if not models or len(set(map(id, lone))) < len(lone):
            raise NetworkError("A System takes one or more models, and each only once.")
        require_same_ranks([component.mesh for component in self._components])
        self._runs = Runs()

    @property
    def models(self) -> tuple[Problem, ...]:
        """As they were given. Their inputs may change as they may alone."""
        return self._models

    def _check(self) -> None:
        if annotate_tape():
            raise NetworkError("pyadjoint cannot record a System. Use stop_annotating() round it.")
        for component in self._components:
            warn_if_cut(component.mesh, getattr(component, "kappa", 1))

    def solve(
        self, solver_parameters: SolverParameters = None, options_prefix: str | None = None
    ) -> tuple[Result, ...]:
        """The steady state, as each model's result. Models in time take it as their state.

        The arguments are as for `Diffusion.solve`. Fieldsplit has a split for each model: "0",
        "1" and so on, or "0_bulk" and "0_network" for a `Coupled`.
        """
        self._check()
        contributions = [component.share_solve() for component in self._components]
        return tuple(solve_system(contributions, solver_parameters, options_prefix))

    def _stepped(self) -> list[InTime]:
        if not all(isinstance(model, Evolution | Coupled) for model in self._models):
            raise NetworkError("Some of these problems are steady. Use solve().")
        return cast(list[InTime], list(self._models))

    def step(self, dt: float) -> None:
        """Advance all models. The first one's `solver_parameters` and `options_prefix` apply.

        If the step fails, every state and the time stay as they were.
        """
        self._check()
        models = self._stepped()
        self._runs.step(models, [model.share_step() for model in models], dt)

    def run(
        self,
        until: float,
        dt: float | None = None,
        output: FilePath | None = None,
        every: int = 1,
        *,
        outlets: OutletPlaces = None,
        accuracy: float | None = None,
    ) -> tuple[RunResult, ...]:
        """As `Transport.run`. It returns what each model's own `run` does.

        Several models write to the `output`'s name with their numbers: out_0.pvd, out_1.pvd.
        """
        return tuple(
            self._runs.run(self, self._stepped(), until, dt, output, every, outlets, accuracy)
        )
