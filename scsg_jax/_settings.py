"""The thresholds by which `auto` decides, each with its reason.

`python -m benchmarks rules` switches each one off in turn. Sizes of samples and bounds on memory
follow from the machine, and stand beside the code that they size.
"""

import dataclasses
from math import inf
from typing import Any


def rule(value: float, *, off: float, test: str) -> Any:
    """With the value `off` the rule has no effect or a wrong one, and the `test` fails."""
    return dataclasses.field(default=value, metadata={"off": off, "test": test})


@dataclasses.dataclass(frozen=True)
class Settings:
    """docs/auto.md defines the symbols. The name of a test lacks its prefix `test_`."""

    # -- Stopping. A gap is a share of the scale S.

    # A run aims far below the 1e-4 that `CONVERGED` promises, since the gap is only estimated.
    aim: float = rule(
        1e-7, off=1e-3, test="plain_data_takes_only_plain_passes_and_a_resumed_run_does_the_same"
    )
    # A run that rounding stops short of its aim is `CONVERGED` if it can vouch for this.
    promise: float = rule(
        2e-5, off=inf, test="gains_that_only_noisy_slopes_show_do_not_keep_a_run_going"
    )
    # A `Result.gap` above this, though it errs on the high side, rules `CONVERGED` out.
    large_gap: float = rule(1e-2, off=inf, test="effects_with_their_own_spread_have_no_minimum")
    # The aims that the gap may come to, if all of it lies in the flattest direction.
    certainty: float = rule(
        500, off=1e30, test="a_weak_ridge_does_not_vouch_for_two_columns_that_nearly_agree"
    )
    # The aims that the likely gap may come to.
    slack: float = rule(50, off=1e5, test="a_strong_ridge_is_no_reason_to_stop_short_of_six_digits")
    # The same under the whole Hessian, whose last step is cheap.
    whole_slack: float = rule(
        5, off=50, test="plain_data_takes_only_plain_passes_and_a_resumed_run_does_the_same"
    )
    # The same for fixed effects or a wide model: a twentieth of a standard error on 10⁶ rows.
    fine_slack: float = rule(0.05, off=50, test="a_strong_ridge_gets_four_digits_of_its_weights")
    # The same on small data, where six digits cost little.
    small_slack: float = rule(5e-6, off=50, test="a_constant_in_the_loss_changes_nothing")
    # The ratio of gain to decrement, either way, up to which the Hessian is believed.
    believed: float = rule(
        1.5, off=1e9, test="the_estimate_covers_a_run_whose_newton_steps_keep_failing"
    )
    # A rented or singular P vouches only after a stage that gained less than this.
    nearby: float = rule(
        1e-2, off=inf, test="timestamps_that_are_already_on_the_device_are_not_dropped_either"
    )
    # The least eigenvalue of P⁻¹H that is assumed for a large model.
    assumed_curvature: float = rule(1e-6, off=1, test="ridge")
    # The same for a rented matrix, which has the Hessian's weak directions.
    fisher_curvature: float = rule(
        1e-3, off=1e3, test="a_loss_with_a_loop_costs_less_than_one_hessian"
    )
    # Rounding the parameters raises the objective by about this share of R.
    rounding_cost: float = rule(1 / 40, off=1e-12, test="a_warm_start_does_not_chase_rounding")
    # A gain over this times what the first slope allows is made of rounding errors.
    spurious_gain: float = rule(
        2, off=inf, test="gains_that_only_noisy_slopes_show_do_not_keep_a_run_going"
    )
    # Examples whose V is below this share of the loss, and of rounding, give no scale.
    agreement: float = rule(1e-6, off=0, test="a_whole_likelihood_as_one_row")
    # A warm start at the limit of precision is judged by an example's variance over this.
    warm_variance: float = rule(
        100, off=inf, test="a_run_from_its_own_result_converges_at_the_limit_of_precision"
    )
    # Under a rented P, a loss has not vanished in a stage that made over this of the progress.
    last_gain: float = rule(1e-3, off=inf, test="without_a_penalty_it_interpolates_near_the_start")
    # A fit is exact only if R is below this share of what the parameters explain.
    resolved: float = rule(
        1e-7, off=inf, test="an_intercept_that_float32_cannot_hold_stalls_at_the_best_point"
    )
    # Likewise the loss of a warm start, or one coarse parameter would excuse real misfit.
    warm_misfit: float = rule(1e-6, off=inf, test="a_parameter_that_float32_cannot_resolve")
    # The share of its size by which a raw column must vary for a diagonal P to see it.
    rough_column: float = rule(
        1e-2, off=0, test="a_large_model_of_the_users_own_does_not_vouch_for_a_timestamp"
    )
    # The same if P centres or whitens it.
    fine_column: float = rule(
        1e-4, off=0, test="a_gap_is_not_claimed_beside_a_timestamp_that_the_steps_cannot_see"
    )
    # The same if levels can cancel it. A century of years varies that much.
    column_beside_levels: float = rule(
        0.05, off=1e-4, test="nor_beside_a_raw_year_that_effects_can_cancel"
    )
    # Beside a variance inflation factor this large, a flat direction may be a real one.
    inflation: float = rule(
        3e3, off=inf, test="a_curvature_that_rounding_hides_is_not_taken_for_none"
    )

    # -- The line search, and L-BFGS.

    # The rounding error of a mean loss, in ε. Within it, slopes tell the rise better.
    sum_error: float = rule(100, off=0, test="outliers_do_not_loosen_hubers_tolerance")
    # A rise this share of the loss outside its slopes' range is taken for rounding.
    lost_digits: float = rule(0.01, off=0, test="ridge")
    # Shorter steps in a row, after which a stage stays where it is.
    most_refusals: int = rule(7, off=0, test="no_stage_of_a_hard_fit_raises_the_objective")
    # A Newton step that leaves this share of its slope is lengthened. Separation leaves 1/e.
    steep: float = rule(1 / 3, off=1e30, test="separable_data_takes_ever_longer_steps")
    # The nearby points among which a step ends, where a large intercept cancels a feature.
    roundings: int = rule(
        128, off=1, test="three_hours_of_timestamps_are_fitted_however_they_round"
    )
    # Armijo's constant under a rented P, which may be small enough to reach a plateau.
    sufficient_gain: float = rule(
        0.1, off=0, test="a_constant_in_the_loss_does_not_send_a_step_onto_a_plateau"
    )
    # The sampling errors by which a batch must show that a point beats the run's start.
    convincing: float = rule(3, off=-1e30, test="a_sample_does_most_of_the_work")
    # A run goes back to its start if a batch shows it worse by this share of the loss.
    worse_than_start: float = rule(
        0.01, off=inf, test="a_point_that_two_unseen_rows_make_far_worse_is_given_up"
    )
    # Once a stage has cut its decrement to this share, P is worth fitting again.
    stale: float = rule(
        1e-3, off=0, test="a_saturated_start_is_neither_stirred_up_nor_taken_for_solved"
    )
    # The random part of a first step under a rented P, which breaks a symmetric start.
    kick: float = rule(
        0.05, off=0, test="twin_units_part_though_a_ridge_could_vouch_for_their_saddle"
    )

    # -- The estimate of the gap, set to cover 95% of seeds, and the batch that it calls for.

    # The 95% point of a batch's gap over its mean is 1 + this / √tr(P⁻¹H).
    quantile: float = rule(
        3.3, off=0, test="the_true_gap_is_within_the_request_after_less_than_a_pass"
    )
    # B draws may miss a share of 3/B, which may lose 3 times what the rest has gained.
    unseen_class: float = rule(9, off=0, test="a_gap_allows_for_a_class_that_the_batch_lacks")
    # The margin on what rare levels hide, whose estimate is right on average.
    rare_levels: float = rule(2, off=0, test="a_gap_allows_for_the_levels_that_a_batch_lacks")
    # Up to this leverage, V/2B predicts a batch's gap on real tables.
    harmless_leverage: float = rule(
        0.01, off=inf, test="an_amount_of_money_among_the_features_calls_for_more_rows"
    )
    # Kish's effective sample size, below which a variance is not trusted.
    least_effective: float = rule(
        256, off=0, test="a_batch_that_misses_the_rows_with_weight_proves_nothing"
    )
    # The ratio of gain to decrement up to which no class fades. An exponential tail has 1.26.
    quadratic: float = rule(1.15, off=2, test="a_gap_allows_for_a_class_that_the_batch_lacks")
    # A step that gains this share of what its slope promised was ended only by damping.
    held_back: float = rule(
        0.9, off=1e30, test="a_small_gain_is_no_small_gap_if_damping_held_the_step_back"
    )
    # The margin on what a second Newton step would gain, since curvature may have faded.
    second_step: float = rule(
        4, off=0.01, test="a_million_rows_need_less_than_a_pass_and_share_the_reservoir"
    )
    # More of it for each share of its decrement that a step left, which shows such fading.
    far_step: float = rule(200, off=0, test="a_gap_allows_for_curvature_that_fades_along_the_step")
    # The margin on the decrement of a Hessian that did not hold, since the run may crawl.
    astray: float = rule(
        100, off=0.01, test="the_estimate_covers_a_run_whose_newton_steps_keep_failing"
    )
    # The gains of a stage of inner steps that slow directions may still hold.
    hidden_gains: float = rule(10, off=0, test="a_gap_allows_for_what_inner_steps_have_not_reached")
    # Of the batch, unless a requested gap tells better.
    growth: float = rule(
        4, off=1e6, test="the_true_gap_is_within_the_request_after_less_than_a_pass"
    )
    # The margin by which a batch aims below a requested gap.
    ahead: float = rule(1.45, off=1, test="a_batch_is_sized_to_meet_the_request_at_the_first_try")
    # With this margin, a stage that fails on unlimited copies cannot blame its batch.
    ample: float = rule(20, off=inf, test="a_run_that_cannot_go_on_stalls_on_a_sample")
    # The rows that are read in order in the time that one scattered row takes.
    scattered_cost: int = rule(8, off=1, test="without_a_gap_no_batch_is_a_large_part_of_the_data")

    # -- Rent or buy.

    # The passes for which a run rents at least, since an easy problem may need as many.
    least_price: float = rule(24, off=0, test="an_easy_league_on_many_games_needs_no_hessian")
    # Among more indicators, a sampled Hessian has holes, so a run rents however cheap it is.
    few_levels: int = rule(32, off=2**30, test="a_league_with_rare_players_needs_no_hessian")
    # After a stage that gains less of its decrement, the Hessian is that of every row.
    let_down: float = rule(1e-3, off=-1e30, test="a_chain_of_levels_is_not_taken_for_solved")
    # Of a rented P's size in one stage, since a single pair of steps has shown it.
    most_change: float = rule(
        100, off=1e30, test="one_pair_of_steps_does_not_set_the_size_of_a_rented_matrix"
    )
    # Slow stages that a uniform sample is forgiven, since a survey costs about as much.
    uniform_fits: int = rule(
        3, off=0, test="plain_data_takes_only_plain_passes_and_a_resumed_run_does_the_same"
    )

    # -- Damping.

    # The secant term of a large model. One flat example then predicts at most twice its loss.
    secant: float = rule(
        0.25, off=1e-9, test="rare_features_that_a_sample_misses_do_not_halt_inner_steps"
    )
    # That of a Newton step, for μ = 1.
    newton_secant: float = rule(
        0.05, off=0, test="a_million_rows_need_less_than_a_pass_and_share_the_reservoir"
    )
    # Of a usual loss: an example that is fitted better counts as this in that term.
    secant_floor: float = rule(0.01, off=1, test="residuals_far_in_hubers_tails_take_few_passes")
    # By which μ rises after a bad stage, and falls after a good one.
    damping_factor: float = rule(8, off=1, test="residuals_far_in_hubers_tails_take_few_passes")
    # That damp inner steps, for μ = 1. On MNIST, 20 overshoot and 2,000 are slow.
    added_examples: float = rule(300, off=0, test="mnist_without_a_penalty_in_any_units")
    # The share of what the examples' curvatures cancel, that damps an indefinite Hessian.
    cancelled_curvature: float = rule(
        0.3, off=0, test="a_mixture_of_three_mostly_keeps_all_its_parts"
    )

    # -- Inner steps.

    # The reach over b / tr(P⁻¹H). From about 1 on, the steps are unstable.
    noise_margin: float = rule(
        0.6, off=100, test="rare_features_that_a_sample_misses_do_not_halt_inner_steps"
    )
    # Of a typical loss: a dear stage that gains less hands over to L-BFGS.
    modest_gain: float = rule(1e-2, off=inf, test="a_large_model_keeps_a_batch_that_is_enough")
    # A stage that leaves more of its decrement was too short.
    slow_stage: float = rule(0.4, off=1e3, test="inner_steps_that_are_slow_get_longer_stages")

    # -- Curves.

    # Of the objective: a Levenberg–Marquardt step that predicts less is left to the Hessian.
    marquardt_aim: float = rule(1e-8, off=1e-2, test="hard_fits_of_nist")
    # In a first stage. Later ones may double the cost of the run.
    marquardt_steps: int = rule(32, off=512, test="stage_by_stage_is_the_same_run")
    # A direction is lost if doubling the parameters along it changes less of the loss.
    lost_direction: float = rule(1e-8, off=0, test="a_plateau_is_no_minimum")
    # It is a plateau if another point has more directions above this.
    felt_direction: float = rule(1e-4, off=1e30, test="a_plateau_is_no_minimum")
    # With R above this share of the loss, the Hessian may miss a curved valley.
    coarse_rounding: float = rule(
        1e-5, off=inf, test="nor_is_a_valley_that_is_narrower_than_rounding"
    )
    # A Gauss–Newton decrement above this share of the loss overrules the Hessian's.
    unfinished_valley: float = rule(
        5e-4, off=inf, test="a_gap_is_not_claimed_halfway_along_a_curved_valley"
    )

    # -- Models of the curvature.

    # The share of the mean priority that every example gets, since curvature moves.
    priority_floor: float = rule(
        0.3, off=1e6, test="a_gap_allows_for_the_levels_that_a_batch_lacks"
    )
    # That factoring crossed effects may cost at once, if no ridge bounds the gap.
    crossing_passes: float = rule(
        40, off=0, test="many_firms_are_factored_at_once_where_nothing_else_bounds_the_gap"
    )
    # One below this many errors of the largest is measured again.
    weak_eigenvalue: float = rule(
        100, off=0, test="a_saturated_start_is_neither_stirred_up_nor_taken_for_solved"
    )
    # One below this many ε² of the largest counts as 0.
    flat_eigenvalue: float = rule(
        16, off=1e-6, test="a_saturated_start_is_neither_stirred_up_nor_taken_for_solved"
    )
    # An entry of a step below this many ε of the largest is rounding, and is dropped.
    solve_error: float = rule(
        16, off=0, test="the_rounding_of_eigenvectors_does_not_move_a_faded_parameter"
    )
    # The share of an example's mean curvature that every output gets: a softmax is singular.
    shrinkage: float = rule(
        0.01, off=0, test="the_first_stage_of_every_plan_is_the_same_plainly_and_under_jit"
    )
    # The largest curvature outside a block's subspace, over the mean there.
    outside_subspace: float = rule(4, off=1, test="a_raw_table_of_over_a_thousand_columns")
    # The least eigenvalue of P⁻¹H once the levels are eliminated, with room for the damping.
    eliminated_curvature: float = rule(0.01, off=1e3, test="a_raw_year_and_its_square")


SETTINGS = Settings()
