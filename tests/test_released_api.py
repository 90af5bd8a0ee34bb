"""Every public name and parameter that was ever released is still there.

`python -m tests.test_released_api` adds the new ones to the list. No line is ever taken out of it.
"""

import importlib
import inspect
from pathlib import Path

RELEASED = Path(__file__).parent / "fixtures" / "released-api.txt"
PACKAGES = (
    "agents batch classic io models otel patterns patterns.dylan retrieval sandbox tape tools train viewer"
)


def parameters(function):
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{place}:{p.name}" if p.kind is p.POSITIONAL_OR_KEYWORD else p.name
        for place, p in enumerate(given)
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name != "self"
    ]


def public_api():
    """Each name, with the parameters of what it names. A positional one has its place."""
    api, seen = {}, set()
    for module in map(importlib.import_module, ["convo", *(f"convo.{name}" for name in PACKAGES.split())]):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            api[path] = parameters(value) if callable(value) and id(value) not in seen else []
            if inspect.isclass(value) and id(value) not in seen:
                ours = [base for base in value.__mro__ if base.__module__.startswith("convo")]
                for member in {key for base in ours for key in vars(base) if not key.startswith("_")}:
                    if inspect.isroutine(method := getattr(value, member, None)):
                        api[f"{path}.{member}"] = parameters(method)
            seen.add(id(value) if callable(value) else None)
    return api


def released():
    return {name: rest for name, *rest in map(str.split, RELEASED.read_text().splitlines())}


def test_nothing_that_was_released_is_gone():
    api, promised = public_api(), released()
    assert len(promised) > 500
    assert [name for name in promised if name not in api] == []
    assert [(name, p) for name, given in promised.items() for p in given if p not in api[name]] == []


if __name__ == "__main__":
    known = released()
    for name, given in public_api().items():
        known[name] = list(dict.fromkeys([*known.get(name, []), *given]))
    RELEASED.write_text("".join(f"{' '.join([name, *known[name]])}\n" for name in sorted(known)))
