"""A model zoo for Bayesian identification of materials and structures.

The verbs load on first use, so importing this package costs nothing and changes no global state.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zoo.ambient import preserved

if TYPE_CHECKING:
    from zoo.errors import InputError
    from zoo.runs.run import Run, load
    from zoo.studies.runner import experiment
    from zoo.verbs.build import build
    from zoo.verbs.catalogue import list_models as list
    from zoo.verbs.catalogue import show
    from zoo.verbs.compare import compare
    from zoo.verbs.design import design
    from zoo.verbs.finetune import finetune
    from zoo.verbs.predict import predict
    from zoo.verbs.report import report
    from zoo.verbs.run import run
    from zoo.verbs.simulate import simulate

__all__ = [
    "InputError",
    "Run",
    "build",
    "compare",
    "design",
    "experiment",
    "finetune",
    "list",
    "load",
    "predict",
    "report",
    "run",
    "show",
    "simulate",
]

_HOMES = {
    "InputError": "errors:InputError",
    "Run": "runs.run:Run",
    "build": "verbs.build:build",
    "compare": "verbs.compare:compare",
    "design": "verbs.design:design",
    "experiment": "studies.runner:experiment",
    "finetune": "verbs.finetune:finetune",
    "list": "verbs.catalogue:list_models",
    "load": "runs.run:load",
    "predict": "verbs.predict:predict",
    "report": "verbs.report:report",
    "run": "verbs.run:run",
    "show": "verbs.catalogue:show",
    "simulate": "verbs.simulate:simulate",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mechzoo")
    if name not in _HOMES:
        raise AttributeError(f"module 'zoo' has no attribute {name!r}")
    module, attribute = _HOMES[name].split(":")
    with preserved():
        return getattr(import_module(f"zoo.{module}"), attribute)


def __dir__() -> Any:
    return __all__
