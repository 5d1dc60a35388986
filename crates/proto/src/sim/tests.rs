use std::time::Duration;

use axep_core::frame::{Frame, Function};
use bytes::Bytes;

use super::hub::{LEASE, QUERY_TIMEOUT, SearchOutcome};
use super::record::{HUB_PUBLISHERS, LogEntry, ObjectId, SearchTarget};
use super::store::Batch;
use super::transport::SimHub;
use super::world::{SECOND, World};
use super::{Report, Scenario};

#[test]
fn no_answer_is_wrong_through_loss_crashes_a_partition_rollbacks_and_churn() {
    let mut reports = Vec::new();
    for (seed, hubs) in [(1, 2), (2, 3), (3, 5), (4, 12)] {
        let report = Scenario { seed, hubs, leaves: hubs * 12, loss: 0.02 }.run();
        assert_eq!(report.faults(), 0, "seed {seed}: {report:#?}");
        assert!(
            report.hits_due > 50 && report.most_links <= 20 && report.mean_links < 7.5,
            "{report:#?}"
        );
        reports.push(report);
    }
    let total = |count: fn(&Report) -> u64| reports.iter().map(count).sum::<u64>();
    let effects = [
        total(|report| report.incomplete),
        total(|report| report.judged_during_faults),
        total(|report| report.recovered),
        total(|report| report.conflicts * 10),
    ];
    assert!(effects.iter().all(|count| *count > 50), "the faults had no effect: {effects:?}");
}

#[test]
fn a_seed_gives_the_same_run_again() {
    let scenario = Scenario { seed: 7, hubs: 5, leaves: 20, loss: 0.05 };
    assert_eq!(scenario.run(), scenario.run());
}

fn mesh(hubs: usize) -> World {
    let mut world = World::new(11, hubs, 0.0);
    (0..hubs).for_each(|hub| world.start_hub(hub));
    world.run(SECOND * 30);
    world
}

/// A log with the first versions of so many objects.
fn first_versions(objects: u32) -> Batch {
    let entries = (0..objects).map(|object| LogEntry::first(u64::from(object) + 1, object));
    Batch { log: 1, after: 0, entries: entries.collect() }
}

/// Gives an object to a hub that is not a neighbour of hub 0, and says which hubs lead there.
fn far_object(world: &mut World) -> Vec<usize> {
    let map = world.hubs[0].running.as_ref().unwrap().router.map();
    let paths = map.hubs.keys().filter_map(|hub| map.tree().path(hub));
    let path: Vec<_> =
        paths.max_by_key(Vec::len).unwrap().iter().map(|hub| SimHub::number(hub)).collect();
    assert!(path.len() > 1);
    world.with_hub(*path.last().unwrap(), |hub, cx| hub.handle_batch(cx, 0, &first_versions(1), 1));
    world.run(SECOND * 2);
    path
}

fn outcome(world: &mut World, within: Duration) -> SearchOutcome {
    world.run(within);
    world.outcomes.pop().expect("the search has ended").1
}

#[test]
fn a_search_ends_with_the_last_answer_and_asks_only_the_hub_that_may_match() {
    let mut world = mesh(30);
    let path = far_object(&mut world);
    world.search(0, "r0", SearchTarget::Object((0, 0)));
    let SearchOutcome { hits, coverage, .. } = outcome(&mut world, SECOND / 2);
    assert_eq!((hits.len(), coverage.answered.len(), coverage.skipped.len()), (1, 1, 29));
    assert_eq!(world.traffic[&Function::AX_QUERY].messages, path.len() as u64 * 2);
}

#[test]
fn a_few_new_keys_travel_as_a_delta_and_many_as_a_whole_summary_once_to_each_hub() {
    let mut world = mesh(12);
    let fetches = |world: &World| world.traffic[&Function::SUMMARY].messages / 2;
    let before = fetches(&world);
    far_object(&mut world);
    world.search(0, "r0", SearchTarget::Object((0, 0)));
    assert_eq!((outcome(&mut world, SECOND).hits.len(), fetches(&world)), (1, before));

    world.hubs[5].store.write(1, |stored| stored.append(world.now, &first_versions(900)));
    world.run(SECOND * 5);
    let size = |hub: &SimHub| hub.running.as_ref().unwrap().router.map().size();
    assert!(world.hubs.iter().all(|hub| size(hub) == (11, 11)));
    // A neighbour that is asked before it has the summary itself says so, and is asked again.
    assert!((11..33).contains(&(fetches(&world) - before)), "{}", fetches(&world) - before);
}

#[test]
fn a_query_goes_around_a_relay_that_dies_under_it() {
    let mut world = mesh(30);
    let relay = far_object(&mut world)[0];
    world.search(0, "r0", SearchTarget::Object((0, 0)));
    world.crash(&[relay]);
    world.run(SECOND / 2);
    assert!(world.outcomes.is_empty(), "the relay did not swallow the query");
    let SearchOutcome { hits, coverage, .. } = outcome(&mut world, SECOND * 2);
    assert_eq!((hits.len(), coverage.silent.len()), (1, 0));
}

#[test]
fn an_unknown_function_reaches_every_hub_once_and_only_under_its_rate() {
    let mut world = mesh(12);
    let later = Function(0xFFFF_7777);
    let now = world.now;
    let router = &mut world.hubs[0].running.as_mut().unwrap().router;
    for id in (0..100).chain(0..100) {
        router
            .handle_frame_inline(
                now,
                &"later".into(),
                Frame::generic(id, later, Bytes::from("news")),
            )
            .unwrap();
    }
    world.drain(0);
    world.run(QUERY_TIMEOUT);
    let per_flood = (world.hub_links.len() * 2 + 1 - 12) as u64;
    assert_eq!(world.traffic[&later].messages, 10 * per_flood);
}

fn is_found(world: &mut World, entry: usize, object: ObjectId) -> bool {
    world.search(entry, "r0", SearchTarget::Object(object));
    outcome(world, QUERY_TIMEOUT + SECOND).hits.contains_key(&object)
}

#[test]
fn an_expired_lease_spares_only_the_object_that_a_member_of_another_hub_seeds() {
    let mut world = mesh(3);
    world.with_hub(0, |hub, cx| hub.handle_batch(cx, 0, &first_versions(2), 1));
    world.with_hub(1, |hub, _| hub.handle_seed((0, 1)));
    world.run(LEASE + SECOND * 5);
    assert_eq!([0, 1].map(|object| is_found(&mut world, 2, (0, object))), [false, true]);
}

#[test]
fn a_borrowed_record_is_found_while_its_publisher_is_down_until_that_withdraws_it() {
    let mut world = mesh(3);
    let film = (HUB_PUBLISHERS, 0);
    for is_published in [true, false] {
        world.sign(HUB_PUBLISHERS, 0, is_published.then_some(0));
        world.with_hub(0, |hub, _| hub.handle_seed(film));
        world.run(SECOND * 2);
        world.with_hub(1, |hub, _| hub.handle_seed(film));
        world.run(SECOND * 5);
        world.crash(&[0]);
        world.run(SECOND * 15);
        assert_eq!(is_found(&mut world, 2, film), is_published);
        world.start_hub(0);
        world.run(SECOND * 20);
    }
}

#[test]
fn a_retraction_beats_a_copy_of_another_log_at_once_and_then_without_its_hub() {
    let mut world = mesh(3);
    let film = (0, 0);
    let narrowed = LogEntry { precedence: 4, readers: 0b10, ..LogEntry::first(1, 0) };
    world.with_hub(0, |hub, cx| hub.handle_batch(cx, 0, &first_versions(1), 1));
    world.run(SECOND * 2);
    assert!(is_found(&mut world, 2, film));
    world.crash(&[0]);
    let later = Batch { log: 2, after: 0, entries: vec![narrowed] };
    world.with_hub(1, |hub, cx| hub.handle_batch(cx, 0, &later, 1));
    world.run(SECOND * 15);

    world.start_hub(0);
    for _ in 0..200 {
        world.search(2, "r0", SearchTarget::Object(film));
        world.run(SECOND / 100);
    }
    world.run(QUERY_TIMEOUT);
    assert!(world.outcomes.iter().any(|(_, it)| it.coverage.answered.contains("h0")));
    assert!(world.outcomes.drain(..).all(|(_, outcome)| outcome.hits.is_empty()));
    world.crash(&[1]);
    world.run(LEASE / 2);
    assert!(!is_found(&mut world, 0, film));
}
