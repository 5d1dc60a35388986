//! Routers that get damaged messages from each other, or more than they have room for.

use std::time::{Duration, Instant};

use axep_core::frame::{Frame, Function};
use axep_core::fuzz::Mutator;
use bytes::Bytes;

use super::{Recipients, RoutedQuery, Router, RouterAction, SizedFilter};
use crate::Name;
use crate::holding::{Holding, LeaseState};
use crate::summary::Probe;

const NAMES: [&str; 3] = ["a", "b", "c"];
const STEP: Duration = Duration::from_millis(300);

fn next_action(routers: &mut [Router]) -> Option<(usize, RouterAction)> {
    (0..).zip(routers).find_map(|(at, router)| Some((at, router.poll()?)))
}

#[test]
fn no_damaged_message_makes_a_router_panic_or_a_search_hang() {
    let (mut mutator, rounds) = Mutator::new(150);
    let mut refused = 0;
    let mut answered = 0;
    for round in rounds {
        let mut now = Instant::now();
        let names = NAMES.map(Name::from);
        let mut routers =
            names.clone().map(|name| Router::simulated(name, 1, STEP * 8, round as u64));
        let mut unfinished = 0;
        for step in 0..24u64 {
            now += STEP;
            for (at, router) in routers.iter_mut().enumerate() {
                // The hubs form a chain whose links are replaced now and then.
                for (_, other) in names.iter().enumerate().filter(|(n, _)| n.abs_diff(at) == 1) {
                    if step % 8 == 0 {
                        router.link_down(now, other);
                        router.link_up(now, other);
                    }
                }
                match step % 5 {
                    0 => router.own.replace_filter(SizedFilter::of(&[step])),
                    _ => router.own.add_keys([step]),
                }
                router
                    .set_holdings([(7, Holding::new(step + at as u64, LeaseState::Leased))].into());
                router.tick(now);
                drop((router.outdated_logs(), router.replaced_filters(), router.fields()));
                if step < 16 {
                    let query = RoutedQuery {
                        function: Function::AX_QUERY,
                        requester: names[at].clone(),
                        body: Bytes::from("?"),
                        recipients: Recipients::Matching(Probe::key(step / 2)),
                        timeout: STEP * 6,
                    };
                    router.query(now, query);
                    unfinished += 1;
                }
            }
            while let Some((from, action)) = next_action(&mut routers) {
                match action {
                    RouterAction::Send { to, mut frame } => {
                        if *mutator.pick(&[true, false, false, false]) {
                            frame = Frame { payload: mutator.cbor(&frame.payload).into(), ..frame };
                        }
                        let to = names.iter().position(|name| *name == to).unwrap();
                        refused += u32::from(
                            routers[to].handle_frame_inline(now, &names[from], frame).is_err(),
                        );
                    }
                    RouterAction::Serve { handle, body } => {
                        routers[from].respond(handle, Some(body))
                    }
                    RouterAction::Response { .. } => answered += 1,
                    RouterAction::Finished { .. } => unfinished -= 1,
                    RouterAction::Discovered { .. } => {}
                }
            }
        }
        assert_eq!(unfinished, 0, "round {round}");
    }
    assert!(refused > 100 && answered > 100, "{refused} refused, {answered} answered");
}

#[test]
fn the_largest_summary_is_evicted_when_memory_is_short_and_its_hub_is_then_always_asked() {
    let mut now = Instant::now();
    let names = NAMES.map(Name::from);
    let mut routers =
        names.clone().map(|name| Router::simulated(name, 1, STEP * 100, rand::random()));
    routers[1].own.replace_filter(SizedFilter::of(&Vec::from_iter(0..10_000)));
    for other in [1, 2] {
        routers[0].link_up(now, &names[other]);
        routers[other].link_up(now, &names[0]);
    }
    let mut ruled_out = |max_summary_bytes| {
        routers[0].max_summary_bytes = max_summary_bytes;
        for _ in 0..10 {
            now += STEP;
            routers.iter_mut().for_each(|router| router.tick(now));
            while let Some((from, action)) = next_action(&mut routers) {
                if let RouterAction::Send { to, frame } = action {
                    let to = names.iter().position(|name| *name == to).unwrap();
                    routers[to].handle_frame_inline(now, &names[from], frame).unwrap();
                }
            }
        }
        [1, 2].map(|other| !routers[0].may_match(&names[other], &Probe::key(u64::MAX)))
    };
    assert_eq!(ruled_out(100_000), [true, true]);
    assert_eq!(ruled_out(10_000), [false, true]);
}

#[test]
fn a_summary_job_encodes_the_revision_that_was_requested_whatever_changes_meanwhile() {
    let now = Instant::now();
    let [a, b] = ["a", "b"].map(Name::from);
    let mut fetcher = Router::simulated(a.clone(), 1, STEP * 100, 1);
    let mut owner = Router::simulated(b.clone(), 1, STEP * 100, 2);
    let next_frame = |router: &mut Router, function| {
        std::iter::from_fn(|| router.poll()).find_map(|action| match action {
            RouterAction::Send { frame, .. } if frame.function == function => Some(frame),
            _ => None,
        })
    };
    owner.own.add_keys([1]);
    fetcher.link_up(now, &b);
    owner.link_up(now, &a);
    fetcher
        .handle_frame_inline(now, &b, next_frame(&mut owner, Function::ADVERT).unwrap())
        .unwrap();
    let request = next_frame(&mut fetcher, Function::SUMMARY).unwrap();

    let encode = owner.handle_frame(now, &a, request).unwrap().unwrap();
    owner.own.add_keys([2]);
    owner.handle_summary_job(now, encode.run()).unwrap();
    let response = next_frame(&mut owner, Function::SUMMARY).unwrap();

    let decode = fetcher.handle_frame(now, &b, response).unwrap().unwrap();
    fetcher.tick(now + STEP);
    assert!(next_frame(&mut fetcher, Function::SUMMARY).is_none(), "it is fetched twice");
    fetcher.handle_summary_job(now, decode.run()).unwrap();
    assert_eq!([1, 2].map(|key| fetcher.may_match(&b, &Probe::key(key))), [true, false]);
}
