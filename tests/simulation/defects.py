"""Defects that the proxy once had, to show that the checkers can fail.

`python -m tests.simulation.defects` puts each back in turn. A defect is an edit to a module's
source as it is imported, so no file changes.
"""

import subprocess
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from typing import NamedTuple

_SEEDS = 10_000


class Defect(NamedTuple):
    checker: str  # The one that has to catch it.
    needs: str  # Only seeds whose plan has these ingredients are tried.
    module: str
    right: str
    wrong: str


# fmt: off
DEFECTS = {
    "resend-bills-twice": Defect(
        "webhooks_add_up", "store_behind kill", "proxy.accounts.usage_history",
        "told = _as_delivered(session, best, deliveries)", "told = []",
    ),
    "any-5xx-moves-on": Defect(
        "never_pays_twice", "decart", "proxy.sessions.fallback.failures",
        "        Failure.NOT_SENT,\n", "        Failure.NOT_SENT, Failure.UNCERTAIN,\n",
    ),
    "kill-loses-ticks": Defect(
        "store_has_what_was_reported", "kill decart", "proxy.sessions.runner",
        "Progress(state.seconds, paused_at)", "Progress(0, paused_at)",
    ),
    "downtime-spends-budget": Defect(
        "spent_only_if_spent", "downtime budget", "proxy.sessions.figures",
        '"estimate", reason, unwatched=unwatched)', '"estimate", reason)',
    ),
    "logs-restore-no-grant": Defect(
        "grants_are_kept", "prepaid store_empty downtime", "proxy.accounts.usage_loader",
        "list(totals.grants)", "[]",
    ),
    "spent-credit-ends-nothing": Defect(
        "spent_credit_ends_sessions", "prepaid", "proxy.accounts.allowances",
        "min(pauses) if sessions else None, to_end)", "min(pauses) if sessions else None)",
    ),
    "refusal-crashes-check": Defect(
        "nothing_crashes", "refusals whip", "proxy.sessions.poller",
        "status = refusal.status", "raise",
    ),
    "refused-check-never-expires": Defect(
        "every_session_closes", "refusals whip", "proxy.sessions.rules",
        "now) and (not reads_events or", "now) and not has_failed and (not reads_events or",
    ),
    "end-after-lease-is-feigned": Defect(
        "ordered_end_happens", "blind end", "proxy.sessions.rules",
        "[do.KeepEndable(), record] if may_run else [record]", "[record]",
    ),
    "end-is-not-retried": Defect(
        "ordered_end_happens", "refusals end", "proxy.sessions.rules",
        "case on.TimerFired() if not phase.is_calling:", "case on.TimerFired() if False:",
    ),
    "refused-end-is-silent": Defect(
        "refusals_are_reported", "refusals end", "proxy.sessions.rules",
        "[do.LogRefusal(phase.reason, cause)] if cause else []", "[]",
    ),
    "wall-clock-measures": Defect(
        "clock_is_true", "clock_step whip", "proxy.sessions.figures",
        "max(state.seconds, min(_elapsed(state, now.monotonic), end.lasted or math.inf))",
        "abs(round(now.wall - state.facts.started, 3))",
    ),
    "queued-socket-counts": Defect(
        "nothing_else_is_a_session", "sdk", "proxy.providers.decart.stream",
        "if kind in _CONNECTING:", "if kind in (*_CONNECTING, 'queue_position'):",
    ),
    "dead-socket-counts-downtime": Defect(
        "dead_socket_is_bounded", "sdk downtime", "proxy.sessions.rules",
        "min(stopped, latest)", "stopped",
    ),
    "settlement-of-zero-is-ignored": Defect(
        "final_figure_counts", "luxxon", "proxy.sessions.figures",
        "(end.is_settlement and not was_rounded_down)", "False",
    ),
    "abandoned-is-a-disconnect": Defect(
        "abandoned_is_named", "impatient", "proxy.sessions.admission",
        'EndOrdered("abandoned")', 'EndOrdered("disconnect")',
    ),
    "lost-ends-stay-lost": Defect(
        "replicas_write_back", "store_empty is_shared", "proxy.sessions.recovery",
        "await self._recorder.write_back()", "pass",
    ),
    "lost-revocation-stays-lost": Defect(
        "revocations_are_kept", "revoke store_empty is_shared", "proxy.store.replicated",
        "0, set(self._records), True", "0, set(), True",
    ),
    "late-delete-bills-downtime": Defect(
        "clock_is_true", "blind downtime", "proxy.providers.whip",
        "not call.is_overdue or", "True or",
    ),
    "blind-start-takes-tokens": Defect(
        "withdrawn_stays_refused", "revoke store_down kill", "proxy.pipeline.gate",
        "not self._revocations.is_loaded", "False",
    ),
    "removed-key-ends-nothing": Defect(
        "ordered_end_happens", "remove_key", "proxy.sessions.access",
        "(facts.tenant, credential.key_id) in self._tenants.by_key_id", "True",
    ),
}
# fmt: on


def put_back(name):
    defect = DEFECTS[name]

    class Loader(SourceFileLoader):
        def get_code(self, module):
            source = self.get_source(module)
            if defect.right not in source:
                sys.exit(f"{module} has changed, so the defect {name} has to be written anew")
            return compile(source.replace(defect.right, defect.wrong), self.path, "exec")

    class Finder:
        @staticmethod
        def find_spec(module, path, target=None):
            if module != defect.module:
                return None
            spec = PathFinder.find_spec(module, path)
            spec.loader = Loader(module, spec.origin)
            return spec

    sys.meta_path.insert(0, Finder)


def main():
    missed = 0
    for name in sys.argv[1:] or DEFECTS:
        command = [sys.executable, "-m", "tests.simulation", "--defect", name]
        run = subprocess.run([*command, "--seeds", str(_SEEDS)], capture_output=True, text=True)
        is_caught = run.stdout.startswith("FAILED ")
        missed += not is_caught
        verdict = run.stdout.removeprefix("FAILED ") if is_caught else f"MISSED {run.stdout}"
        print(f"{name}: {(verdict + run.stderr).strip()}", flush=True)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
