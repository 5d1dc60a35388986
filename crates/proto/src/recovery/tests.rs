use super::*;
use crate::log::Position;
use crate::retractions::RetractionDigest;

const LEASE: Duration = Duration::from_secs(600);
const RUN: u64 = 77;

fn log(seq: u64) -> Log {
    Log { id: 1, position: Position { seq, mark: seq }, ..Log::default() }
}

fn copy(whole: u64) -> LogCopy {
    LogCopy { hub: Some("north".into()), log: 1, whole, last: whole, ..LogCopy::default() }
}

/// Answers the check that is due, for a log of five entries.
fn check(recovery: &mut Recovery, now: Instant, copies: &[(LogCopy, bool)], is_complete: bool) {
    assert!(matches!(recovery.poll(now), Some(RecoveryAction::Check { .. })));
    recovery.handle_copies(now, CheckResult { copies: copies.to_vec(), is_complete, own: log(5) });
}

#[test]
fn a_log_that_every_copy_is_a_prefix_of_is_checked_and_left_alone() {
    let now = Instant::now();
    let mut recovery = Recovery::new(now, RUN, LEASE, false);
    assert_eq!(recovery.state(), LogState::Unchecked);
    let former = LogCopy { log: 2, whole: 0, live: Some(0), ..copy(9) };
    check(&mut recovery, now, &[(copy(5), true), (copy(3), true), (former, true)], true);
    assert_eq!((recovery.state(), recovery.poll(now)), (LogState::Checked, None));
    assert_eq!(recovery.poll_timeout(), now + LEASE / 3);
}

#[test]
fn a_fork_is_merged_then_outnumbered_and_only_then_sent_to() {
    let now = Instant::now();
    let mut recovery = Recovery::new(now, RUN, LEASE, false);
    check(&mut recovery, now, &[(copy(8), false)], true);
    assert_eq!(recovery.poll(now), Some(RecoveryAction::Merge(copy(8))));
    recovery.handle_missing_record();
    recovery.handle_merged(3);
    assert_eq!(recovery.state(), LogState::Recovering);
    let renumbering = Renumbering { keep_through: 3, above: 8 };
    assert_eq!(recovery.poll(now), Some(RecoveryAction::Renumber(renumbering)));
    assert_eq!(recovery.handle_fork(copy(8), log(10)), None);
    recovery.handle_renumbered();
    assert_eq!(recovery.state(), LogState::Checked);
    assert_eq!(recovery.handle_fork(copy(8), log(1000)), Some(3));

    let later = recovery.poll_timeout();
    check(&mut recovery, later, &[(copy(8), false)], true);
    assert_eq!(recovery.poll(later), None, "an unchanged copy is merged once");
}

#[test]
fn retractions_that_the_log_lacks_are_fetched_whatever_log_they_came_from() {
    let now = Instant::now();
    let mut recovery = Recovery::new(now, RUN, LEASE, false);
    let retractions = RetractionDigest(9);
    let ended = LogCopy { log: 2, whole: 0, live: Some(0), retractions, ..copy(1) };
    check(&mut recovery, now, &[(ended.clone(), true)], true);
    assert_eq!(recovery.poll(now), Some(RecoveryAction::Merge(ended)));
}

#[test]
fn an_ended_copy_is_merged_once_unless_its_mark_shows_that_it_is_a_prefix() {
    let now = Instant::now();
    let own = Log { retractions: RetractionDigest(9), ..log(5) };
    let ended = LogCopy { whole: 0, live: Some(0), retractions: RetractionDigest(4), ..copy(3) };
    let marked = LogCopy { mark: Some(3), ..ended.clone() };
    assert!(!may_be_ahead(&marked, true, &own) && may_be_ahead(&marked, false, &own));
    assert!(may_be_ahead(&ended, true, &own));
    assert!(may_be_ahead(&LogCopy { log: 2, ..marked }, false, &own));
    let synced = |digest| LogCopy { retractions: RetractionDigest(digest), ..ended.clone() };
    assert!(is_unchanged(&synced(9), &ended, &own) && !is_unchanged(&synced(10), &ended, &own));

    let mut recovery = Recovery::new(now, RUN, LEASE, false);
    check(&mut recovery, now, &[], true);
    let number = recovery.request_check(now);
    check(&mut recovery, now + MIN_PAUSE, &[(ended, true)], true);
    assert!(recovery.checks_done() < number, "no lease is opened before the merge");
    assert!(matches!(recovery.poll(now), Some(RecoveryAction::Merge(_))));
    recovery.handle_merged(3);
    assert_eq!(recovery.checks_done(), number);
}

#[test]
fn a_restored_home_goes_on_waiting_for_a_hub_that_fails_during_the_merge() {
    let now = Instant::now();
    let mut recovery = Recovery::new(now, RUN, LEASE, true);
    check(&mut recovery, now, &[(copy(8), false)], true);
    for _ in 0..MERGE_ATTEMPTS {
        assert_eq!(recovery.poll(now), Some(RecoveryAction::Merge(copy(8))));
        recovery.handle_failure(now);
    }
    assert_eq!((recovery.poll(now), recovery.state()), (None, LogState::Recovering));
}

#[test]
fn only_a_restored_home_waits_for_a_silent_hub_and_only_for_one_lease() {
    let now = Instant::now();
    let mut plain = Recovery::new(now, RUN, LEASE, false);
    check(&mut plain, now, &[], false);
    assert_eq!((plain.state(), plain.poll_timeout()), (LogState::Checked, now + RETRY_DELAY.start));

    let mut restored = Recovery::new(now, RUN, LEASE, true);
    check(&mut restored, now, &[], false);
    assert_eq!((restored.state(), restored.poll(now)), (LogState::Recovering, None));
    check(&mut restored, now + LEASE * 2, &[], false);
    assert!(matches!(restored.poll(now + LEASE * 2), Some(RecoveryAction::Renumber(_))));
}

#[test]
fn another_run_is_a_duplicate_only_if_it_outlives_a_dead_link_and_is_not_outbid() {
    let now = Instant::now();
    let mut recovery = Recovery::new(now, RUN, LEASE, false);
    let fed = [(LogCopy { instance: Some(RUN + 1), ..copy(99) }, false)];
    check(&mut recovery, now, &fed, true);
    assert!(matches!(recovery.poll(now), Some(RecoveryAction::Merge(_))));
    recovery.handle_merged(0);
    assert_eq!((recovery.poll(now), recovery.has_duplicate()), (None, false));
    check(&mut recovery, now + DEAD_LINK_TIME * 2, &fed, true);
    assert!(recovery.has_duplicate());
    check(&mut recovery, now + LEASE, &[], true);
    assert!(!recovery.has_duplicate());
}

#[test]
fn a_hub_cannot_use_up_the_sequence_numbers() {
    let first_seq = |above| Renumbering { keep_through: 0, above }.first_seq(5, 1000);
    assert_eq!([8, 2000, u64::MAX].map(first_seq), [1000, 2001, 1000 + MAX_JUMP]);
}
