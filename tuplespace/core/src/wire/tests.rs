//! The bytes of protocol version 1, which must never change, and what a decoder must survive.

use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::codec::{Reader, Wire};
use super::*;
use crate::engine::tests::generate::{self, actions};
use crate::engine::tests::rig::{call, matching, putting, run, shortest};
use crate::engine::tests::seeded;
use crate::engine::*;
use crate::{Error, Limit, Limits, Template, Tuple, template, tuple};

const CLIENT: ClientId = ClientId(7);
const SECOND: Duration = Duration::from_secs(1);

fn bytes(value: &impl Wire) -> Vec<u8> {
    let mut out = Vec::new();
    value.write(&mut out);
    out
}

fn request(number: u64, command: Command) -> Vec<u8> {
    Action::Call { label: None, command }.to_frame(number)
}

fn frames(mut outgoing: Outgoing) -> Vec<u8> {
    let mut out = Vec::new();
    while !outgoing.write_frame(&mut out) {}
    out
}

fn fired(tuple: Tuple, grip: Grip) -> Reply {
    Reply::Fired(Fired { step: 0, matches: [Match { tuple, grip }].into(), reversible: true })
}

/// Every line of a fenced block `golden` in `docs/protocol.md`, as a name and its bytes.
fn documented() -> Vec<(String, String)> {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/protocol.md"))
            .unwrap();
    let blocks = manual.split("```golden\n").skip(1).filter_map(|block| block.split("```").next());
    let lines = blocks.flat_map(str::lines).filter_map(|line| line.split_once(": "));
    lines.map(|(name, hex)| (name.into(), hex.replace(' ', ""))).collect()
}

#[test]
fn the_manuals_conversation_is_what_is_sent() {
    let (mut hello, mut beat) = (PREAMBLE.to_vec(), Vec::new());
    Hello {
        token: 42,
        resume: false,
        space: "default".into(),
        lease: SECOND,
        process: "demo".into(),
        cluster: None,
        features: Features::NONE,
    }
    .write_frame(&mut hello);
    Beat(vec![1, 2, 3]).write_frame(&mut beat);
    let put = Reply::Fired(Fired { step: 0, matches: vec![].into(), reversible: false });
    let taken = fired(tuple!["job", 1], Grip::Taken { seq: 9, terms: None });
    let sent = [
        ("client hello", hello),
        (
            "node welcome",
            greeting(
                &Ok(Welcome {
                    last_number: 0,
                    limits: Limits::default(),
                    features: Features::NONE,
                }),
                &Directory::default(),
            ),
        ),
        (
            "client in",
            request(1, run(matching(template!["job", ?i64], Mode::Take), Patience::Forever)),
        ),
        ("node parked", frames(Outgoing::parked(1))),
        (
            "client out",
            request(2, run(putting(tuple!["job", 1], PutOptions::default()), Patience::None)),
        ),
        ("node done", frames(Outgoing::reply(2, false, Ok(&put)))),
        ("node offer", frames(Outgoing::reply(1, true, Ok(&taken)))),
        ("client confirm", Action::Confirm(1).to_frame(3)),
        ("node confirmed", frames(Outgoing::reply(3, false, Ok(&Reply::Done)))),
        ("client beat", beat),
        ("client goodbye", Action::Goodbye.to_frame(4)),
    ];
    assert_eq!(documented(), sent.map(|(name, bytes)| (name.into(), hex::encode(bytes))));
}

/// One of everything else.
fn catalogue() -> Vec<Vec<u8>> {
    let every_value: Tuple =
        r#"(null, true, -300, 0.5, "é", x"ff", (), {"k": 1}, f64[2.0])"#.parse().unwrap();
    let every_matcher: Template =
        r#"(?, 1, ?null, ?bool, ?int, ?float, ?str, ?bytes, ?tuple, ?map, ?floats,
        1.., ..=2, ..0.5, /a/, 1 | 2, (?), {"k": ?})"#
            .parse()
            .unwrap();
    let (claim, any, one) = (ClaimId { call: call(5), index: 1 }, Template::any, || tuple![1]);
    let guards = vec![
        Guard::Match(template![_].least(0), Mode::Read),
        Guard::Match(template![_].greatest(0), Mode::Claim { hold_for: Some(SECOND) }),
        Guard::Count(Count { template: any(), min: 1, below: Some(2) }),
        Guard::Holds(Held::Claim(claim)),
        Guard::Holds(Held::Lease(call(6))),
        Guard::Complete(claim),
        Guard::Never,
    ];
    let parts =
        vec![Part::Constant(1.into()), Part::Matched { index: 1, field: 2, plus: Some(-3) }];
    let puts = [Owner::Lease(call(6)), Owner::LikeMatch(1)].map(|owner| Put {
        body: Body::Parts(parts.clone()),
        options: PutOptions {
            ttl: Some(SECOND),
            delay: 2 * SECOND,
            owner: Some(owner),
            overdraw: true,
        },
    });
    let commands = [
        run(Step { guards, clears: vec![any()], puts: puts.into() }, Patience::For(SECOND)),
        Command::TakeMany { query: any().into(), limit: 2 },
        Command::ReadPage { template: any(), from: 3, limit: 4 },
        Command::Count(every_matcher),
        Command::Release(claim),
        Command::Extend(claim, SECOND),
        Command::OpenLease,
        Command::EndLease(call(6)),
        Command::Watch(any()),
        Command::NextEvents { watch: call(7), seen: 8, patience: Patience::None },
        Command::Unwatch(call(7)),
        Command::Inspect,
        Command::Status,
    ];
    let report = Report {
        tags: [(None, 1), (Some("t".into()), 2)].into(),
        waiters: vec![WaiterInfo {
            label: Some("w".into()),
            host: None,
            process: None,
            description: "d".into(),
            templates: vec![any()],
            waited: SECOND,
        }],
        claims: vec![ClaimInfo {
            label: None,
            host: None,
            process: None,
            tuple: one(),
            fence: 3,
            attempt: 4,
            held: SECOND,
        }],
        leased: vec![],
        delayed: 5,
        leases: 6,
        watches: 7,
        bytes: 8,
        ..Report::default()
    };
    let replies = [
        Reply::NoMatch,
        fired(
            every_value,
            Grip::Claimed { id: ClaimId { index: 0, ..claim }, fence: 2, attempt: 3 },
        ),
        Reply::Page { tuples: vec![one()], next: 4 },
        Reply::Count(5),
        Reply::Opened(call(1)),
        Reply::Events(
            [Event::Existing, Event::Put, Event::Taken, Event::Expired]
                .map(|event| event(one()))
                .into(),
        ),
        Reply::Report(Box::new(report)),
    ];
    let limits = [
        Limit::TupleBytes,
        Limit::SpaceBytes,
        Limit::Waiters,
        Limit::Watches,
        Limit::Evals,
        Limit::Nesting,
        Limit::Guards,
        Limit::SelectSteps,
        Limit::RegexSize,
        Limit::RequestBytes,
        Limit::ClientBytes,
    ];
    let errors = [
        Error::Timeout,
        Error::Closed,
        Error::LeaseLost,
        Error::ClaimLost,
        Error::Lagged,
        Error::Overflow,
    ]
    .into_iter()
    .chain(
        [Error::Denied, Error::Unavailable, Error::OutcomeUnknown, Error::Invalid]
            .map(|error| error("r".into())),
    )
    .chain(limits.map(Error::Limit));
    let labelled = Action::Call { label: Some("l".into()), command: Command::Inspect };
    (commands.into_iter().map(|command| request(1, command)))
        .chain([labelled.to_frame(300), Action::Abandon(1).to_frame(70_000)])
        .chain(replies.iter().map(|reply| frames(Outgoing::reply(1, false, Ok(reply)))))
        .chain([bytes(&Vec::from_iter(errors)), bytes(&Response::Page(vec![one()]))])
        .collect()
}

#[test]
fn every_code_and_field_keeps_its_bytes() {
    let lines: String = catalogue().iter().map(|frame| hex::encode(frame) + "\n").collect();
    assert_eq!(lines, include_str!("version-1.hex"));
}

#[test]
fn features_and_what_they_add_keep_their_bytes() {
    let (space, process, features) = ("s".into(), "p".into(), Features::of_format(2));
    let hello =
        Hello { token: 1, resume: true, space, lease: SECOND, process, cluster: None, features };
    let mut greeted = Vec::new();
    hello.write_frame(&mut greeted);
    assert_eq!(Hello::decode(&greeted[4..]), Ok(hello));
    let welcome = Ok(Welcome { last_number: 0, limits: Limits::default(), features });
    let welcomed = greeting(&welcome, &Directory::default());
    assert_eq!(read_greeting(&welcomed[4..]), Ok((welcome, Some(Directory::default()))));
    let partial =
        Report { omitted_tags: 1, omitted_waiters: 2, omitted_claims: 3, ..Report::default() };
    let all = [
        greeted,
        welcomed,
        request(1, Command::InspectUpTo(Listed { tags: 7, waiters: 8, claims: 9 })),
        frames(Outgoing::probed(1, Ok(Reply::Report(Box::new(partial))))),
        frames(Outgoing::probed(1, Err(Limit::NodeMemory.into()))),
    ];
    let lines: String = all.iter().map(|frame| hex::encode(frame) + "\n").collect();
    assert_eq!(lines, include_str!("features.hex"));
}

#[test]
fn the_commands_of_format_3_keep_their_bytes() {
    let claim = ClaimId { call: CallId { client: CLIENT, number: 5 }, index: 1 };
    let (template, step) = (|| template!["t"], putting(tuple!["t"], PutOptions::default()));
    let commands = [
        Command::Rest(claim, SECOND),
        Command::Unclaim(claim),
        Command::PutUnique { key: "k".into(), step: Box::new(step) },
        Command::CountUnfinished { template: template(), enough: 7 },
        Command::ReadDelayed { template: template(), from: 7, limit: 8 },
        Command::ClaimDelayed { template: template(), from: 7 },
        Command::Tags,
        Command::Holders { template: template(), session: Some(7) },
        Command::Purge,
        Command::Evict(7),
    ];
    let mut lines = String::new();
    for command in commands {
        let frame = request(1, command.clone());
        assert_eq!(Request::decode(&frame[4..], CLIENT).unwrap().command(), Some(&command));
        assert!(Features::of_format(2).check(&command).is_err());
        lines += &(hex::encode(frame) + "\n");
    }
    assert_eq!(lines, include_str!("jobs.hex"));
}

#[test]
fn a_peer_without_features_gets_only_the_codes_of_version_1() {
    assert_eq!(Features::NONE.command(Command::Inspect), Ok(Command::Inspect));
    let (old, claim) =
        (Features::of_format(2), ClaimId { call: CallId { client: CLIENT, number: 5 }, index: 0 });
    assert_eq!(old.command(Command::Rest(claim, SECOND)), Ok(Command::Extend(claim, SECOND)));
    assert_eq!(old.command(Command::Unclaim(claim)), Ok(Command::Release(claim)));
    assert!(old.command(Command::Purge).unwrap_err().to_string().contains("needs format 3"));
    let mut refusal = Outgoing::probed(1, Err(Limit::NodeMemory.into()));
    refusal.adapt_to(Features::NONE);
    assert_eq!(frames(refusal), frames(Outgoing::probed(1, Err(Limit::SpaceBytes.into()))));
}

#[test]
fn a_reply_that_is_carried_has_the_bytes_and_weight_of_one_that_is_not() {
    let claimed = Grip::Claimed { id: ClaimId { call: call(5), index: 0 }, fence: 300, attempt: 2 };
    let put = Reply::Fired(Fired { step: 1, matches: vec![].into(), reversible: false });
    let brief = [
        Reply::Done,
        Reply::NoMatch,
        put,
        fired(tuple!["t"], Grip::Read),
        fired(tuple![1], claimed),
    ];
    for (reply, is_offer) in brief.iter().flat_map(|reply| [(reply, false), (reply, true)]) {
        let (mut first, alone) = (Outgoing::parked(1), Outgoing::reply(999, is_offer, Ok(reply)));
        assert_eq!(Outgoing::weight_if_brief(reply), Some(alone.weight()));
        assert!(first.carry(999, is_offer, reply, alone.weight()));
        assert_eq!(frames(first), [frames(Outgoing::parked(1)), frames(alone)].concat());
    }
    assert_eq!(Outgoing::weight_if_brief(&fired(tuple![vec![0u8; 1000]], Grip::Read)), None);
}

#[test]
fn a_frame_that_is_cut_short_or_goes_on_is_malformed() {
    for frame in &catalogue()[..15] {
        assert!(Request::decode(&frame[4..], CLIENT).is_ok());
        assert!((4..frame.len()).all(|end| Request::decode(&frame[4..end], CLIENT).is_err()));
        assert_eq!(
            Request::decode(&[&frame[4..], &[0]].concat(), CLIENT),
            Err(Malformed::Frame("bytes after its end"))
        );
    }
}

#[test]
fn depth_and_size_are_counted_before_they_cost_anything() {
    let read = |bytes: &[u8], budget| Reader::new(bytes, CLIENT, budget).last::<Template>();
    for nesting in [[6, 1], [5, 1]] {
        let deep = [&[1, 1][..], &nesting.repeat(1_000_000), &[0]].concat();
        assert_eq!(read(&deep, u64::MAX), Err(Malformed::Frame("nesting too deep")));
    }
    assert_eq!(
        read(&[&[1][..], &bytes(&u64::MAX)].concat(), u64::MAX),
        Err(Malformed::Frame("a length beyond its end"))
    );

    // Each null is one byte on the wire, and 24 in memory.
    let nulls = putting(Tuple::from(vec![crate::Value::Null; 3_000_000]), PutOptions::default());
    let refused = Request::decode(&request(9, run(nulls, Patience::None))[4..], CLIENT).unwrap();
    assert_eq!((refused.number, refused.action), (9, Err(Limit::RequestBytes.into())));
}

#[test]
fn another_version_or_protocol_is_named() {
    assert_eq!(check_preamble(PREAMBLE), Ok(()));
    assert!(check_preamble(*b"LNDA\x02\0\0\0").unwrap_err().contains("version 2"));
    assert!(check_preamble(*b"GET / HT").unwrap_err().contains("not the tuplespace protocol"));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn every_command_round_trips(actions in actions(true)) {
        for action in actions {
            let generate::Action::Send(command) = action else { continue };
            if !matches!(command, Command::Cancel(_) | Command::Disconnect) {
                let (frame, command) = (request(1, command.clone()), shortest(command));
                prop_assert_eq!(&request(1, command.clone()), &frame);
                let decoded = Request::decode(&frame[4..], CLIENT)?;
                prop_assert_eq!(decoded.action, Ok(Action::Call { label: None, command }));
            }
        }
    }

    #[test]
    fn a_damaged_frame_is_refused_or_read_alike(noise in vec(vec((any::<Index>(), prop_oneof![0..14u8, any::<u8>()]), 1..4), 24)) {
        for (mut frame, changes) in catalogue().into_iter().zip(noise) {
            for (at, byte) in changes {
                *at.get_mut(&mut frame) = byte;
            }
            prop_assert!(decodes_alike(&frame[4..]) && decodes_alike(&frame));
        }
    }
}
