"""The rules that must always hold. A checker takes the evidence, and yields violations.

To add one, write it in the module of its subject, and list it under the moments when it holds.
"""

from tests.simulation.checkers import (
    budgets,
    closing,
    credentials,
    credit,
    fallback,
    figures,
    health,
    orders,
    store,
)

# Every few seconds, whatever is going wrong.
ALWAYS = [
    health.nothing_crashes,
    health.logs_can_be_read,
    store.sums_are_right,
    credit.charges_add_up,
]

# Once the faults have stopped and the replicas have settled, before the operator repairs anything.
SETTLED = [
    store.replicas_write_back,
    store.revocations_are_kept,
    figures.store_has_what_was_reported,
]

# After the repair, where the docs call for one.
FINALLY = [
    *ALWAYS,
    closing.every_session_is_recorded,
    closing.every_session_closes,
    closing.closes_in_time,
    closing.slots_are_freed,
    closing.nothing_else_is_a_session,
    fallback.never_pays_twice,
    fallback.records_name_the_account,
    figures.store_and_logs_agree,
    figures.best_webhook_agrees,
    figures.webhooks_add_up,
    figures.final_figure_counts,
    figures.never_below_a_report,
    figures.bounds_hold_the_truth,
    figures.dead_socket_is_bounded,
    figures.clock_is_true,
    orders.ordered_end_happens,
    orders.end_is_not_feigned,
    orders.refusals_are_reported,
    orders.no_end_without_cause,
    orders.abandoned_is_named,
    budgets.spent_only_if_spent,
    budgets.spent_budget_ends_sessions,
    budgets.spent_budget_is_announced,
    credit.grants_are_kept,
    credit.price_is_that_of_the_create,
    credit.webhooks_have_the_same_cost,
    credit.no_session_is_free,
    credit.ended_only_if_spent,
    credit.spent_credit_ends_sessions,
    credentials.withdrawn_stays_refused,
]
