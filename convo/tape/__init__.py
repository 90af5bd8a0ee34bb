"""Steps, stores, sessions and the gate for effects."""

from importlib import import_module
from typing import TYPE_CHECKING

from convo.tape.control_steps import (
    AnnotationAction,
    AnnotatorFreeFormThought,
    Call,
    FinalStep,
    Pass,
    Respond,
    SetNextNode,
)
from convo.tape.dialog_steps import (
    AssistantStep,
    AssistantThought,
    FunctionCall,
    MessageStep,
    SystemStep,
    ToolCall,
    ToolCalls,
    ToolReply,
    ToolResult,
    UserStep,
)
from convo.tape.effect_steps import (
    Answer,
    Branch,
    ChatEnded,
    ChatStarted,
    CodeOutput,
    CodeRun,
    Failed,
    FunctionCalled,
    FunctionReturned,
    Halted,
    ModelCall,
    ModelFailed,
    ModelReply,
    Question,
    Retried,
    SpeakerChosen,
    ToolStarted,
    Usage,
)
from convo.tape.environment_steps import EnvironmentAction, EnvironmentObserved, EnvironmentReset
from convo.tape.flow import ASYNC, SYNC, Flow, run_sync
from convo.tape.forks import fork
from convo.tape.gate import (
    branch,
    call_model,
    inside,
    note,
    perform,
    replaying,
    session_folder,
    stop_requested,
)
from convo.tape.observing import watch
from convo.tape.people import Suspended
from convo.tape.recording import recorded
from convo.tape.redaction import keep_secret, scrub
from convo.tape.retrieval_steps import Retrieval, Retrieved
from convo.tape.sessions import Session, session
from convo.tape.steps import (
    FORMAT_VERSION,
    Action,
    Observation,
    Outcome,
    Step,
    StepMetadata,
    Thought,
    UnknownStep,
)
from convo.tape.store import Annotation, SessionDamaged, SessionInfo, Store, open_store
from convo.tape.tape import Tape, load
from convo.tape.team_steps import (
    TeamImportance,
    TeamNode,
    TeamRanking,
    TeamRating,
    TeamStarted,
    TeamStopped,
)
from convo.tape.textfile import read_text
from convo.tape.values import Message
from convo.tape.waiting import Pending, answer, pending

if TYPE_CHECKING:
    from convo.tape.annotators import DialogAnnotator, DialogAnnotatorTape, annotations_of
    from convo.tape.comparison import Difference, diff
    from convo.tape.copying import copy_session
    from convo.tape.dialog import DialogContext, DialogTape, FunctionSpec, ToolSpec
    from convo.tape.events import DialogEvent, stream
    from convo.tape.following import follow
    from convo.tape.interchange import export_session, import_session, read_tapes, write_tape
    from convo.tape.tapeagents import from_tapeagents, to_tapeagents

# A chat needs none of these, so they are imported at first use.
_ON_DEMAND = {
    "annotators": ("DialogAnnotator", "DialogAnnotatorTape", "annotations_of"),
    "comparison": ("Difference", "diff"),
    "copying": ("copy_session",),
    "dialog": ("DialogContext", "DialogTape", "FunctionSpec", "ToolSpec"),
    "events": ("DialogEvent", "stream"),
    "following": ("follow",),
    "interchange": ("export_session", "import_session", "read_tapes", "write_tape"),
    "tapeagents": ("from_tapeagents", "to_tapeagents"),
}

__all__ = [
    "ASYNC",
    "FORMAT_VERSION",
    "SYNC",
    "Action",
    "Annotation",
    "AnnotationAction",
    "AnnotatorFreeFormThought",
    "Answer",
    "AssistantStep",
    "AssistantThought",
    "Branch",
    "Call",
    "ChatEnded",
    "ChatStarted",
    "CodeOutput",
    "CodeRun",
    "DialogAnnotator",
    "DialogAnnotatorTape",
    "DialogContext",
    "DialogEvent",
    "DialogTape",
    "Difference",
    "EnvironmentAction",
    "EnvironmentObserved",
    "EnvironmentReset",
    "Failed",
    "FinalStep",
    "Flow",
    "FunctionCall",
    "FunctionCalled",
    "FunctionReturned",
    "FunctionSpec",
    "Halted",
    "Message",
    "MessageStep",
    "ModelCall",
    "ModelFailed",
    "ModelReply",
    "Observation",
    "Outcome",
    "Pass",
    "Pending",
    "Question",
    "Respond",
    "Retried",
    "Retrieval",
    "Retrieved",
    "Session",
    "SessionDamaged",
    "SessionInfo",
    "SetNextNode",
    "SpeakerChosen",
    "Step",
    "StepMetadata",
    "Store",
    "Suspended",
    "SystemStep",
    "Tape",
    "TeamImportance",
    "TeamNode",
    "TeamRanking",
    "TeamRating",
    "TeamStarted",
    "TeamStopped",
    "Thought",
    "ToolCall",
    "ToolCalls",
    "ToolReply",
    "ToolResult",
    "ToolSpec",
    "ToolStarted",
    "UnknownStep",
    "Usage",
    "UserStep",
    "annotations_of",
    "answer",
    "branch",
    "call_model",
    "copy_session",
    "diff",
    "export_session",
    "follow",
    "fork",
    "from_tapeagents",
    "import_session",
    "inside",
    "keep_secret",
    "load",
    "note",
    "open_store",
    "pending",
    "perform",
    "read_tapes",
    "read_text",
    "recorded",
    "replaying",
    "run_sync",
    "scrub",
    "session",
    "session_folder",
    "stop_requested",
    "stream",
    "to_tapeagents",
    "watch",
    "write_tape",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _ON_DEMAND.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
