"""One model family's share of a bundle."""

from dataclasses import dataclass, field

from pydantic import JsonValue

from roadrisk.pipeline.core.exhibits import Exhibit


@dataclass(frozen=True)
class Part:
    record: dict[str, JsonValue]
    """The family's own `Record`, dumped as JSON; it stands in the manifest."""
    files: dict[str, bytes] = field(default_factory=dict)
    """ONNX graphs and what SHAP needs, by plain file name. Never a pickle."""
    exhibits: tuple[Exhibit, ...] = ()
