//! Channels and guarded choice.

use std::thread;

use tuplespace::patterns::channel::{Channel, choose};
use tuplespace::{Error, Result, Space, Value, Wait, template};

use crate::harness::{MOMENT, Outcome, assert_empty, beside, on_threads, park, until};

on_every_space! {
    each_message_arrives_once_and_in_its_senders_order,
    a_full_channel_holds_senders_back_and_serves_them_in_turn,
    a_synchronous_send_needs_a_receiver,
    a_stalled_receiver_holds_up_no_senders_timeout_or_success,
    closing_fails_senders_and_lets_receivers_drain,
    a_dropped_receiver_leaves_its_message_at_the_head,
    a_choice_does_one_enabled_arm,
    choices_on_both_sides_agree_on_each_rendezvous,
    a_message_of_another_type_is_not_lost,
    nonsense_is_refused,
    removal_fails_whoever_waits,
}

type Numbers = Channel<i64>;

fn each_kind(space: &Space) -> Result<[Numbers; 3]> {
    Ok([
        Channel::unbounded(space, "unbounded").wait()?,
        Channel::bounded(space, "bounded", 1).wait()?,
        Channel::synchronous(space, "synchronous").wait()?,
    ])
}

fn drain(channel: &Numbers) -> Result<Vec<i64>> {
    std::iter::from_fn(|| channel.recv().wait().transpose()).collect()
}

fn each_message_arrives_once_and_in_its_senders_order(space: &Space) -> Outcome {
    for channel in each_kind(space)? {
        let received = thread::scope(|scope| {
            scope.spawn(|| {
                on_threads(2, |me| Ok((0..8).try_for_each(|n| channel.send(2 * n + me).wait())?));
                channel.close().wait().unwrap();
            });
            on_threads(2, |_| Ok(drain(&channel)?))
        });
        for (mine, sender) in received.iter().flat_map(|mine| [(mine, 0), (mine, 1)]) {
            assert!(mine.iter().filter(|n| *n % 2 == sender).is_sorted(), "{mine:?}");
        }
        let mut all = received.concat();
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter(0..16));
        channel.remove().wait()?;
    }
    assert_empty(space)
}

fn a_full_channel_holds_senders_back_and_serves_them_in_turn(space: &Space) -> Outcome {
    let channel = Numbers::bounded(space, "c", 2).wait()?;
    (1..=2).try_for_each(|n| channel.send(n).wait())?;
    assert_eq!(channel.send(-1).timeout(MOMENT).wait(), Err(Error::Timeout));
    let held = [3, 4].map(|n| park(space, channel.send(n)));
    assert_eq!([(); 4].map(|()| channel.recv().wait()), [1, 2, 3, 4].map(|n| Ok(Some(n))));
    assert_eq!(held.map(Wait::wait), [Ok(()), Ok(())]);
    assert_eq!(channel.recv().try_now().wait(), Ok(None));
    Ok(())
}

fn a_synchronous_send_needs_a_receiver(space: &Space) -> Outcome {
    let channel = Numbers::synchronous(space, "c").wait()?;
    assert_eq!(channel.send(1).try_now().wait(), Ok(None));
    assert_eq!(channel.send(2).timeout(MOMENT).wait(), Err(Error::Timeout));
    drop(park(space, channel.send(3)));
    assert_eq!(channel.recv().timeout(MOMENT).wait(), Err(Error::Timeout));

    let receiver = park(space, channel.recv());
    assert_eq!(beside(receiver, channel.send(4)), (Ok(Some(4)), Ok(())));
    let sender = park(space, channel.send(5));
    assert_eq!((channel.recv().try_now().wait(), sender.wait()), (Ok(Some(Some(5))), Ok(())));
    Ok(())
}

fn a_stalled_receiver_holds_up_no_senders_timeout_or_success(space: &Space) -> Outcome {
    let [other, _, channel] = each_kind(space)?;
    let (receiver, _stalled) = (park(space, channel.recv()), park(space, channel.recv()));
    let chooser =
        park(space, choose(space, [channel.sending(1, true), other.receiving(|_| false)]));
    let _later = park(space, channel.send(2));
    assert_eq!((receiver.wait()?, chooser.wait()?), (Some(1), true));
    assert_eq!(channel.send(3).try_now().wait(), Ok(None));
    Ok(())
}

fn closing_fails_senders_and_lets_receivers_drain(space: &Space) -> Outcome {
    let [_, bounded, synchronous] = each_kind(space)?;
    bounded.send(1).wait()?;
    for (channel, left) in [(bounded, &[1][..]), (synchronous, &[])] {
        let sender = park(space, channel.send(2));
        (0..2).try_for_each(|_| channel.close().wait())?;
        assert_eq!(drain(&channel)?, left);
        for sent in [sender.wait(), channel.send(3).wait()] {
            assert!(matches!(sent, Err(Error::Conflict(why)) if why.ends_with("is closed")));
        }
    }
    Ok(())
}

fn a_dropped_receiver_leaves_its_message_at_the_head(space: &Space) -> Outcome {
    for channel in each_kind(space)? {
        let dropped = park(space, channel.recv());
        let send = async { channel.send(1).await.and(channel.send(2).await) };
        let receive = async {
            until(space, |report| !report.claims.is_empty());
            drop(dropped);
            [channel.recv().await, channel.recv().await]
        };
        assert_eq!(beside(send, receive), (Ok(()), [Ok(Some(1)), Ok(Some(2))]));
    }
    Ok(())
}

fn a_choice_does_one_enabled_arm(space: &Space) -> Outcome {
    let [a, b, c] = each_kind(space)?;
    let choice = |wants_a| {
        let from_a = a.receiving(|n| ("a", n)).when(wants_a);
        choose(space, [c.sending(0, ("c", None)), from_a, b.receiving(|n| ("b", n))])
    };
    a.send(1).wait()?;
    b.send(2).wait()?;
    assert_eq!(choice(true).wait()?, ("a", Some(1)));
    a.send(3).wait()?;
    assert_eq!(choice(false).wait()?, ("b", Some(2)));
    assert_eq!(choice(false).timeout(MOMENT).wait(), Err(Error::Timeout));
    assert_eq!(c.recv().try_now().wait(), Ok(None));
    assert_eq!(beside(choice(false), c.recv()), (Ok(("c", None)), Ok(Some(0))));
    assert_eq!(a.recv().wait()?, Some(3));
    Ok(())
}

fn choices_on_both_sides_agree_on_each_rendezvous(space: &Space) -> Outcome {
    let [a, b] = ["a", "b"].map(|name| Numbers::synchronous(space, name).wait().unwrap());
    let logs = on_threads(2, |me| {
        let (mine, theirs) = if me == 0 { (&a, &b) } else { (&b, &a) };
        let meet = |round: i64| {
            let message = 2 * round + me;
            choose(space, [mine.sending(message, Some(message)), theirs.receiving(|it| it)]).wait()
        };
        Ok((0..10).map(meet).collect::<Result<Vec<_>>>()?)
    });
    assert_eq!(logs[0], logs[1]);
    Ok(())
}

fn a_message_of_another_type_is_not_lost(space: &Space) -> Outcome {
    let anything = Channel::<Value>::unbounded(space, "c").wait()?;
    anything.send("text".into()).wait()?;
    let numbers = Numbers::unbounded(space, "c").wait()?;
    assert!(matches!(numbers.recv().wait(), Err(Error::Convert(_))));
    assert_eq!(anything.recv().wait()?, Some("text".into()));
    Ok(())
}

fn nonsense_is_refused(space: &Space) -> Outcome {
    let [a, _, c] = each_kind(space)?;
    assert!(matches!(Numbers::bounded(space, "bounded", 2).wait(), Err(Error::Conflict(_))));
    assert!(matches!(Numbers::bounded(space, "none", 0).wait(), Err(Error::Invalid(_))));
    let too_many = Vec::from_iter((0..257).map(|n| a.sending(n, ())));
    for arms in
        [too_many, vec![a.sending(1, ()).when(false)], vec![c.sending(1, ()), c.receiving(drop)]]
    {
        assert!(matches!(choose(space, arms).wait(), Err(Error::Invalid(_))));
    }
    let wide = Channel::<u64>::unbounded(space, "unbounded").wait()?;
    assert!(matches!(wide.send(u64::MAX).wait(), Err(Error::Convert(_))));
    assert_eq!(space.count(template!["channel.message", _, _, _]).wait()?, 0);
    Ok(())
}

fn removal_fails_whoever_waits(space: &Space) -> Outcome {
    let channels @ [empty, full, synchronous] = &each_kind(space)?;
    full.send(1).wait()?;
    let receiver = park(space, empty.recv());
    let senders = [full, synchronous].map(|channel| park(space, channel.send(2)));
    channels.iter().try_for_each(|channel| channel.remove().wait())?;
    assert_eq!(receiver.wait(), Err(Error::Removed(r#"channel "unbounded""#.into())));
    assert!(senders.map(Wait::wait).iter().all(|sent| matches!(sent, Err(Error::Removed(_)))));
    assert_empty(space)
}
