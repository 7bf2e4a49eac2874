//! Channels and guarded choice under every interleaving and fault.

use tuplespace::explore::{Ending, Explorer, Program, State};
use tuplespace::patterns::channel::{Channel, choose};
use tuplespace::{Error, Result, Space, Value, template};

use crate::checks::{HOUR, assert_empty, granted, is_deadlock, refute, returned, verify};

const KINDS: [Option<usize>; 3] = [None, Some(1), Some(0)];

async fn open(space: &Space, name: &str, capacity: Option<usize>) -> Result<Channel<i64>> {
    match capacity {
        None => Channel::unbounded(space, name).await,
        Some(0) => Channel::synchronous(space, name).await,
        Some(capacity) => Channel::bounded(space, name, capacity).await,
    }
}

/// The channels exist before the processes start, and removing them afterwards leaves nothing.
fn with_channels(names: &'static [&str], capacity: Option<usize>) -> Program {
    names
        .iter()
        .fold(Program::new(), |program, name| {
            program
                .setup(async move |space| Ok(open(&space, name, capacity).await.map(drop)?))
                .finally(async move |space| {
                    Ok(open(&space, name, capacity).await?.remove().await?)
                })
        })
        .finally(async |space| Ok(assert_empty(&space).await?))
}

fn buffered(state: &State) -> usize {
    state.count(template!["channel.message", _, Value::Null, _])
}

#[test]
fn a_message_is_received_once_exactly_if_its_send_succeeds() {
    for capacity in KINDS {
        let program = with_channels(&["c"], capacity)
            .process("sender", async move |space| {
                let channel = open(&space, "c", capacity).await?;
                Ok(granted(channel.send(7).timeout(HOUR).await)?.is_some())
            })
            .processes("receiver", 2, async move |space, _| {
                let channel = open(&space, "c", capacity).await?;
                Ok(granted(channel.recv().timeout(HOUR).await)?.is_some())
            })
            .invariant("neither lost nor doubled", |state| {
                let is = |wanted| {
                    state.endings().filter(|it| it.0 != "sender" && *it.1 == wanted).count()
                };
                let found = is(Ending::Returned(true.into())) + buffered(state);
                let is_over =
                    state.endings().count() == 3 && state.count(template!["channel", _, _, _]) == 1;
                match returned::<bool>(state, "sender") {
                    Some(true) if is_over => found == 1 || found + is(Ending::Crashed) == 1,
                    Some(false) => found == 0,
                    _ => found <= 1,
                }
            });
        verify(&program);
    }
}

#[test]
fn a_receiver_that_fails_neither_reorders_nor_overfills_the_channel() {
    let program = with_channels(&["c"], Some(1))
        .process("sender", async |space| {
            let channel = open(&space, "c", Some(1)).await?;
            for message in [1, 2] {
                granted(channel.send(message).timeout(HOUR).await)?;
            }
            Ok(())
        })
        .process("once", async |space| {
            Ok(open(&space, "c", Some(1)).await?.recv().try_now().await?.flatten())
        })
        .process("twice", async |space| {
            let channel = open(&space, "c", Some(1)).await?;
            let first = granted(channel.recv().timeout(HOUR).await)?;
            let second = channel.recv().try_now().await?;
            assert!(second.is_none() || first < second);
            Ok(())
        })
        .invariant("the bound holds", |state| buffered(state) <= 1);
    verify(&program);
}

/// Two parties each have a message for the other.
fn exchange(
    party: impl AsyncFn(&Space, &Channel<i64>, &Channel<i64>) -> Result<Option<bool>> + 'static,
) -> Program {
    with_channels(&["0", "1"], Some(0)).processes("p", 2, async move |space, me| {
        let mine = open(&space, &me.to_string(), Some(0)).await?;
        let theirs = open(&space, &(1 - me).to_string(), Some(0)).await?;
        Ok(party(&space, &mine, &theirs).await?)
    })
}

#[test]
fn two_who_send_synchronously_and_then_receive_deadlock() {
    let program = exchange(async |_, mine, theirs| {
        mine.send(1).await?;
        theirs.recv().await.map(|_| None)
    });
    assert!(is_deadlock(&refute(Explorer::new(), &program)));
}

#[test]
fn with_a_guarded_choice_either_sends_first_and_they_never_deadlock() {
    let program = exchange(async |space, mine, theirs| {
        let sent = choose(space, [mine.sending(1, true), theirs.receiving(|_| false)]).await?;
        choose(space, [mine.sending(1, ()).when(!sent), theirs.receiving(drop).when(sent)]).await?;
        Ok(Some(sent))
    });
    let findings = Explorer::new().explore(&program);
    assert!(findings.is_verified(), "{findings}");
    let sent_first = findings.outcomes().map(|state| ["p0", "p1"].map(|p| returned(state, p)));
    assert_eq!(Vec::from_iter(sent_first), [[false, true], [true, false]].map(|it| it.map(Some)));
}

#[test]
fn both_sides_of_a_choice_agree_whatever_times_out_or_fails() {
    let program = exchange(async |space, mine, theirs| {
        let arms = [mine.sending(1, true), theirs.receiving(|_| false)];
        granted(choose(space, arms).timeout(HOUR).await)
    });
    verify(&program.invariant("one sent what the other received", |state| {
        match ["p0", "p1"].map(|p| returned::<Option<bool>>(state, p)) {
            [Some(a), Some(b)] => a == b.map(|sent| !sent),
            _ => true,
        }
    }));
}

#[test]
fn of_two_offers_in_one_choice_only_one_is_taken() {
    let program = with_channels(&["0", "1"], Some(0))
        .process("sender", async |space| {
            let (a, b) = (open(&space, "0", Some(0)).await?, open(&space, "1", Some(0)).await?);
            Ok(granted(choose(&space, [a.sending(7, 0), b.sending(7, 1)]).timeout(HOUR).await)?)
        })
        .processes("r", 2, async |space, me| {
            let channel = open(&space, &me.to_string(), Some(0)).await?;
            Ok(granted(channel.recv().timeout(HOUR).await)?.is_some())
        })
        .invariant("the sender knows which", |state| {
            let received = ["r0", "r1"].map(|name| returned::<bool>(state, name));
            let sent = returned::<Option<usize>>(state, "sender");
            let agrees =
                |r: usize| sent.zip(received[r]).is_none_or(|(sent, got)| got == (sent == Some(r)));
            received != [Some(true); 2] && agrees(0) && agrees(1)
        });
    verify(&program);
}

#[test]
fn closing_or_removal_amid_use_leaves_nothing_and_nobody_waiting() {
    for (capacity, removes) in KINDS.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let program = with_channels(&["c"], capacity).processes("p", 3, async move |space, me| {
            let channel = open(&space, "c", capacity).await?;
            let outcome = match me {
                0 if removes => channel.remove().await,
                0 => channel.close().await,
                1 => channel.send(1).try_now().await.map(drop),
                _ => channel.recv().timeout(HOUR).await.map(drop),
            };
            match outcome {
                Err(Error::Conflict(_)) if !removes => Ok(()),
                other => Ok(granted(other).map(drop)?),
            }
        });
        verify(&program);
    }
}
