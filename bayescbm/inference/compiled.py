"""The functions of a graph, compiled once for each model structure."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import batched

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile import Function, Mode
from pytensor.graph import ancestors, graph_inputs, graph_replace, rewrite_graph, vectorize_graph

from bayescbm.inference.description import Description
from bayescbm.inference.graph import Graph, Inputs, Tensor, feed
from bayescbm.inference.internals import make_initial_point_expression, reseed_rngs
from bayescbm.inference.native import NativeDensity
from bayescbm.numerics.caches import sealed, source_key

# Cheap graphs that run once for each fit are interpreted: compiling would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer="minimum_compile")
_WORTH_COMPILING = 100_000  # terms of the likelihood, with 100 more for each call
_PROGRAMS: dict[tuple, "Program"] = {}
_KEY = source_key(NativeDensity.__module__)


@contextmanager
def using_pytensor() -> Iterator[None]:
    """Work in double precision, whatever the user's settings, and in one thread at a time.

    PyTensor's functions hold their inputs while they run, and its settings are global.
    """
    with sealed(_KEY), pytensor.config.change_flags(floatX="float64", warn_float64="ignore"):
        yield


class Program:
    """The functions of one graph. Each is compiled on first use, and takes the data as input."""

    def __init__(self, graph: Graph, name: str | None) -> None:
        self.graph, self.model, self._name = graph, graph.model, name
        latent = [rv for rv in self.model.free_RVs if rv not in graph.prior_variables]
        self.latent = {rv.name: rv for rv in latent}
        # Everything else in the graph follows from these and the data.
        self.unknowns: dict[str, Tensor] = graph.parameters | self.latent
        self.named = {x.name: x for x in (*self.model.free_RVs, *self.model.deterministics)}

    @cached_property
    def density(self) -> NativeDensity:
        """The log density and gradient over the unconstrained variables."""
        for variable in ancestors(self.graph.terms):
            if variable.owner and hasattr(variable.owner.op, "link"):
                variable.owner.op.link()
        if self._name and (found := NativeDensity.recalled(self._name)):
            return found
        values, weight = self.model.value_vars, pt.dscalar("prior_weight")
        terms = [term.sum() for term in self.model.logp(self.model.basic_RVs, sum=False)]
        free = len(self.model.free_RVs)
        logp = weight * pt.add(0.0, *terms[:free]) + pt.add(0.0, *terms[free:])
        logp = rewrite_graph(
            logp, include=("canonicalize", "stabilize", "local_remove_check_parameter")
        )
        slopes = pt.grad(logp, values, disconnected_inputs="ignore")
        gradient = pt.concatenate([slope.ravel() for slope in slopes])
        # With fast math, fresh code rounds unlike cached code: a first fit would not repeat.
        with pytensor.config.change_flags(numba__fastmath=False):
            function = self._function([*values, weight], [logp, gradient], "NUMBA")
            found = NativeDensity.of(function, len(values))
        if self._name:
            found.remember(self._name)
        return found

    @cached_property
    def start(self) -> Function:
        """A central point of the prior, unconstrained."""
        points = make_initial_point_expression(
            free_rvs=self.model.free_RVs,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies=self.model.rvs_to_initial_values,
            return_transformed=True,
        )
        # PyMC cloned the data. Left so, every later fit would start from the first one's numbers.
        data = {tensor.name: tensor for tensor in self.graph.data.values()}
        clones = {x: data[x.name] for x in graph_inputs(points) if data.get(x.name, x) is not x}
        return self._function([], graph_replace(points, clones), INTERPRETED)

    @cached_property
    def constrain(self) -> Function:
        """From unconstrained draws to draws of every named variable."""
        named = self.model.replace_rvs_by_values(list(self.named.values()))
        return self._over_draws(self.model.value_vars, named)

    @cached_property
    def unconstrain(self) -> Function:
        """From draws of the free variables to the sampler's coordinates."""
        transforms = self.model.rvs_to_transforms
        outputs = [
            x if transforms[x] is None else transforms[x].forward(x, *x.owner.inputs)
            for x in self.model.free_RVs
        ]
        return self._over_draws(self.model.free_RVs, outputs)

    @cached_property
    def derive(self) -> Function:
        """From draws of the unknowns to draws of them and of the deterministics."""
        outputs = [*self.unknowns.values(), *self.model.deterministics]
        return self._over_draws(list(self.unknowns.values()), outputs)

    @cached_property
    def draw_latent(self) -> Function:
        """From one draw of the parameters to one of the latent variables' prior."""
        inputs, outputs = self._cut(
            list(self.graph.parameters.values()), list(self.latent.values())
        )
        return pm.compile(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")

    @cached_property
    def pointwise(self) -> Function:
        """From one draw of the unknowns to the log-likelihood of each record."""
        total = pt.add(0.0, *self.graph.terms)
        return self._function(list(self.unknowns.values()), [total], "NUMBA")

    @cached_property
    def pointwise_interpreted(self) -> Function:
        """The same without compiling, which a few draws would not repay."""
        total = pt.add(0.0, *self.graph.terms)
        mode = INTERPRETED.including("canonicalize", "stabilize")
        return self._function(list(self.unknowns.values()), [total], mode)

    def _cut(self, variables: list[Tensor], outputs: list[Tensor]) -> tuple[list, list]:
        """Make these variables, then the data, the inputs of the outputs."""
        cut = {x: x.type(name=x.name) for x in (*variables, *self.graph.data.values())}
        return list(cut.values()), graph_replace(outputs, cut, strict=False)

    def _function(
        self, variables: list[Tensor], outputs: list[Tensor], mode: Mode | str
    ) -> Function:
        inputs, outputs = self._cut(variables, outputs)
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

    def _over_draws(self, variables: list[Tensor], outputs: list[Tensor]) -> Function:
        inputs, outputs = self._cut(variables, outputs)
        draws = {x: pt.tensor(shape=(None, *x.type.shape)) for x in inputs[: len(variables)]}
        return pytensor.function(
            [*draws.values(), *inputs[len(variables) :]],
            vectorize_graph(outputs, draws),
            mode=INTERPRETED,
            on_unused_input="ignore",
        )


def _lasting_name(key: tuple) -> str | None:
    """Name a structure for other processes too, if all the code behind it is the package's."""
    sources, waiting = list[str](), list[object]([key])
    while waiting:
        if isinstance(part := waiting.pop(), tuple):
            waiting += part
        elif isinstance(part, type):
            if not part.__module__.startswith("bayescbm."):
                return None
            sources.append(source_key(part.__module__))
    return hashlib.sha256(repr((key, sources, pm.__version__)).encode()).hexdigest()


class Problem:
    """A model's compiled graph, bound to one set of numbers."""

    def __init__(self, model: Description, inputs: Inputs, write: Callable[[Inputs], Graph]):
        values = feed(model, inputs)
        layout = tuple((name, x.dtype.kind, x.ndim) for name, x in values.items())
        with using_pytensor():
            key = (model.structure(), layout)
            if key not in _PROGRAMS:
                _PROGRAMS[key] = Program(write(inputs), _lasting_name(key))
            self.program = _PROGRAMS[key]
        self.inputs = inputs
        tensors = self.program.graph.data
        self._data = [np.asarray(values[name], dtype=x.dtype) for name, x in tensors.items()]

    def pointwise(self, points: Iterable[Sequence[ArrayLike]], count: int) -> Iterator[np.ndarray]:
        """Give the log-likelihood of each record, for each of so many values of the unknowns."""
        few = count * (100 + len(self.inputs.coords.get("record", ()))) < _WORTH_COMPILING
        for block in batched(points, 256):  # other threads get their turn between blocks
            with using_pytensor(), np.errstate(all="ignore"):
                function = self.program.pointwise_interpreted if few else self.program.pointwise
                terms = [function(*point, *self._data)[0] for point in block]
            yield from terms

    @cached_property
    def _start(self) -> list[np.ndarray]:
        # A prior's centre can lie past a bound that the data sets. Zero is always inside.
        with using_pytensor(), np.errstate(all="ignore"):
            return [np.where(np.isfinite(x), x, 0.0) for x in self.program.start(*self._data)]

    @property
    def start(self) -> np.ndarray:
        """A central point of the prior, as one unconstrained vector."""
        return np.concatenate([np.empty(0), *(x.ravel() for x in self._start)])

    def density(self, *, prior: bool = True) -> tuple[NativeDensity, np.ndarray]:
        """Give the native log posterior, or the log-likelihood alone, and its packed data."""
        with using_pytensor():
            density = self.program.density
        shapes = [x.shape for x in self._start]
        return density, density.pack(shapes, [np.asarray(float(prior)), *self._data])

    def points(self, posterior: xr.Dataset) -> np.ndarray | None:
        """Undo `posterior`, as (draw, coordinate). None if its variables are not this graph's."""
        program, free = self.program, []
        values = dict(zip(program.graph.data, self._data, strict=True))
        for variable, like in zip(program.model.free_RVs, self._start, strict=True):
            name = variable.name.removesuffix("_standardised")
            known = program.graph.standardised.get(name)
            name = name if known else variable.name
            if name not in posterior or posterior[name].shape[2:] != like.shape:
                return None
            draws = posterior[name].to_numpy().reshape(-1, *like.shape)
            if known:  # by this prior, which need not be the one behind the draws
                offset, factor = (values[x] for x in known)
                draws = (draws - offset) / factor
            free.append(draws)
        with using_pytensor(), np.errstate(all="ignore"):
            found = program.unconstrain(*free, *self._data)
        return np.hstack([x.reshape(len(x), -1) for x in found])

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """Name and constrain unconstrained points of shape (chain, draw, coordinate)."""
        flat = points.reshape(-1, points.shape[-1])
        pieces = np.split(flat, np.cumsum([x.size for x in self._start])[:-1], axis=1)
        shaped = [p.reshape(len(flat), *x.shape) for p, x in zip(pieces, self._start, strict=True)]
        with using_pytensor(), np.errstate(all="ignore"):
            values = self.program.constrain(*shaped, *self._data)
        return self._dataset(list(self.program.named.values()), values, points.shape[:2])

    def completed(
        self, draws: Mapping[str, np.ndarray], size: tuple[int, int], rng: np.random.Generator
    ) -> xr.Dataset:
        """Add the deterministics to flat draws of the unknowns. Latents may be left out."""
        program = self.program
        unknowns = [draws[name] for name in program.graph.parameters]
        with using_pytensor(), np.errstate(all="ignore"):
            if program.latent.keys() <= draws.keys():
                unknowns += [draws[name] for name in program.latent]
            else:
                reseed_rngs(program.draw_latent.get_shared(), int(rng.integers(2**31)))
                rows = [
                    program.draw_latent(*(x[i] for x in unknowns), *self._data)
                    for i in range(size[0] * size[1])
                ]
                unknowns += [np.stack(column) for column in zip(*rows, strict=True)]
            values = program.derive(*unknowns, *self._data)
        variables = [*program.unknowns.values(), *program.model.deterministics]
        return self._dataset(variables, values, size)

    def _dataset(
        self, variables: Sequence[Tensor], values: Sequence[np.ndarray], size: tuple[int, ...]
    ) -> xr.Dataset:
        arrays = {}
        used: set[str] = set()
        for variable, value in zip(variables, values, strict=True):
            own = value.shape[value.ndim - variable.ndim :]
            dims = self.program.model.named_vars_to_dims.get(variable.name) or [
                f"{variable.name}_dim_{axis}" for axis in range(variable.ndim)
            ]
            full = np.broadcast_to(value, (size[0] * size[1], *own)).reshape(*size, *own)
            arrays[variable.name] = (("chain", "draw", *dims), np.array(full, dtype=float))
            used.update(dims)
        coords = {dim: np.asarray(x) for dim, x in self.inputs.coords.items() if dim in used}
        return xr.Dataset(
            arrays, {"chain": np.arange(size[0]), "draw": np.arange(size[1])} | coords
        )
