//! Routers that get damaged messages from each other.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Action, Audience, Filter, Holding, Router, Tenure};
use crate::index::Probe;
use crate::link::{Frame, Function};
use crate::mangling::Mangler;
use crate::overlay::Name;

const NAMES: [&str; 3] = ["a", "b", "c"];
const STEP: Duration = Duration::from_millis(300);

#[test]
fn no_damaged_advert_summary_question_or_answer_makes_a_router_panic_or_a_search_hang() {
    let (mut mangler, rounds) = Mangler::new(150);
    let (mut refused, mut answered) = (0, 0);
    for round in rounds {
        let (mut now, names) = (Instant::now(), NAMES.map(Name::from));
        let mut routers = names.clone().map(|name| Router::new(name, 1, STEP * 8, round as u64));
        let mut unfinished = 0;
        for step in 0..24u64 {
            now += STEP;
            for (at, router) in routers.iter_mut().enumerate() {
                // A row, whose links come up anew now and then.
                for (_, other) in names.iter().enumerate().filter(|(n, _)| n.abs_diff(at) == 1) {
                    if step % 8 == 0 {
                        router.link_down(now, other);
                        router.link_up(now, other);
                    }
                }
                match step % 5 {
                    0 => router.own.replace_filter(Filter::of(&[step])),
                    _ => router.own.add_keys([step]),
                }
                router.set_holdings([(7, Holding::new(step + at as u64, Tenure::Leased))].into());
                router.tick(now);
                drop((router.overtaken(), router.retired(), router.fields()));
                if step < 16 {
                    let question = (Function::AX_QUERY, names[at].clone(), Bytes::from("?"));
                    router.ask(now, question, &Audience::Matching(Probe::key(step / 2)), STEP * 6);
                    unfinished += 1;
                }
            }
            while let Some((from, action)) =
                (0..).zip(&mut routers).find_map(|(at, router)| Some((at, router.poll()?)))
            {
                match action {
                    Action::Send { to, mut frame } => {
                        if *mangler.pick(&[true, false, false, false]) {
                            frame = Frame { payload: mangler.cbor(&frame.payload).into(), ..frame };
                        }
                        let to = names.iter().position(|name| *name == to).unwrap();
                        refused +=
                            u32::from(routers[to].receive(now, &names[from], frame).is_err());
                    }
                    Action::Serve { ticket, body } => routers[from].answer(ticket, Some(body)),
                    Action::Answered { .. } => answered += 1,
                    Action::Finished { .. } => unfinished -= 1,
                    Action::Heard { .. } => {}
                }
            }
        }
        assert_eq!(unfinished, 0, "round {round}");
    }
    assert!(refused > 100 && answered > 100, "{refused} refused, {answered} answered");
}
