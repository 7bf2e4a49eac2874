//! Every future that receives something, dropped at random points of its way.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use fastrand::Rng;
use futures_util::StreamExt;
use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::channel::{Channel, choose};
use tuplespace::patterns::rpc::Service;
use tuplespace::{Claim, Result, Space, Step, Template, Tuple, Wait, template, tuple};

use crate::harness::{Outcome, assert_empty, contents, fewer, park};
use crate::support::seed;

on_every_space! {
    takes_and_claims_lose_nothing,
    watches_and_pages_miss_nothing,
    channels_lose_nothing,
    accepting_loses_no_call,
    a_bag_loses_no_task_result_or_end,
    a_dropped_collector_gives_back_into_a_full_space with tuplespace::Limits::default().space_bytes(2000),
    the_check_catches_a_step_that_takes_and_puts,
}

struct Dropper<'a> {
    space: &'a Space,
    random: Rng,
    count: i64,
}

impl<'a> Dropper<'a> {
    fn new(space: &'a Space) -> Self {
        Self { space, random: Rng::with_seed(seed()), count: fewer(40) }
    }

    /// Polls `future` a few times or not at all, and drops it unless it ends. Between polls its reply
    /// may or may not have come. `meanwhile` is done at some point on the way.
    fn attempt<F: IntoFuture>(&mut self, future: F, meanwhile: impl FnOnce()) -> Option<F::Output> {
        let (mut future, mut meanwhile) = (pin!(future.into_future()), Some(meanwhile));
        let outcome = (0..self.random.usize(0..8)).find_map(|_| {
            meanwhile.take_if(|_| self.random.bool()).into_iter().for_each(|action| action());
            let poll = future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            if let Poll::Ready(outcome) = poll {
                return Some(outcome);
            }
            (0..self.random.usize(0..3)).for_each(|_| self.round_trip());
            None
        });
        meanwhile.into_iter().for_each(|action| action());
        outcome
    }

    /// A put, since a read need not wait for the calls before it to be committed.
    fn round_trip(&self) {
        self.space.out_all(None::<Tuple>).wait().unwrap();
    }

    /// Supplies each number beside an attempt to receive one, then receives the rest undisturbed.
    /// `receive` gives `None` if there is nothing just now.
    fn received(
        &mut self,
        supply: impl Fn(i64) -> Result<()>,
        mut receive: impl AsyncFnMut() -> Result<Option<i64>>,
    ) -> Result<Vec<i64>> {
        let mut received = Vec::new();
        for number in 0..self.count {
            let outcome = self.attempt(receive(), || supply(number).unwrap());
            received.extend(outcome.transpose()?.flatten());
        }
        // Whatever was given back is ahead of this, and a loss ends the loop instead of hanging it.
        supply(self.count)?;
        while received.last() != Some(&self.count) {
            received.extend(receive().wait()?);
        }
        received.pop();
        received.sort_unstable();
        Ok(received)
    }

    #[track_caller]
    fn check(
        &mut self,
        supply: impl Fn(i64) -> Result<()>,
        receive: impl AsyncFnMut() -> Result<Option<i64>>,
    ) -> Result<()> {
        assert_eq!(self.received(supply, receive)?, Vec::from_iter(0..self.count));
        Ok(())
    }
}

fn items() -> Template {
    template!["item", _]
}

fn number(tuples: &[Tuple]) -> Result<Option<i64>> {
    tuples.first().map(|tuple| tuple.get(1)).transpose()
}

fn takes_and_claims_lose_nothing(space: &Space) -> Outcome {
    let (mut dropper, put) = (Dropper::new(space), |i| space.out(tuple!["item", i]).wait());
    dropper.check(put, async || number(&[space.in_(items()).await?]))?;
    dropper.check(put, async || number(space.inp(items()).await?.as_slice()))?;
    dropper.check(put, async || number(&space.take_up_to(items(), 1).await?))?;
    dropper.check(put, async || number(space.select([template![], items()]).await?.tuples()))?;

    let keep = |claim: Claim| {
        let kept = number(std::slice::from_ref(claim.tuple()));
        claim.consume().wait().and(kept)
    };
    dropper.check(put, async || keep(space.claim(items()).await?))?;
    dropper.check(put, async || space.try_claim(items()).await?.map_or(Ok(None), keep))?;
    assert_empty(space)
}

fn watches_and_pages_miss_nothing(space: &Space) -> Outcome {
    let (mut dropper, put) = (Dropper::new(space), |i| space.out(tuple!["item", i]).wait());
    // A stream keeps its request when `next` is dropped, and `recv` must then take over from it.
    let mut coin = Rng::with_seed(seed());
    let mut watch = space.watch(items()).wait()?;
    dropper.check(put, async || {
        let event = if coin.bool() { watch.next().await.unwrap() } else { watch.recv().await };
        event?.tuple().get(1)
    })?;
    space.step(Step::new().clear(items())).wait()?;

    let mut pages = space.pages(items(), 1);
    let check = dropper.check(put, async || {
        let page =
            if coin.bool() { pages.next().await.transpose() } else { pages.next_page().await };
        number(&page?.unwrap_or_default())
    });
    Ok(check?)
}

fn channels_lose_nothing(space: &Space) -> Outcome {
    let mut dropper = Dropper::new(space);
    let idle: Channel<i64> = Channel::synchronous(space, "idle").wait()?;
    for channel in
        [Channel::unbounded(space, "a").wait()?, Channel::bounded(space, "b", 99).wait()?]
    {
        let send = |i| channel.send(i).wait();
        dropper.check(send, async || channel.recv().await)?;
        dropper.check(send, async || channel.messages().next().await.transpose())?;
        let arms = || [idle.sending(0, None), channel.receiving(|message| message)];
        dropper.check(send, async || choose(space, arms()).await)?;
    }
    Ok(())
}

fn accepting_loses_no_call(space: &Space) -> Outcome {
    let (service, callers) =
        (Service::open(space, "s").wait()?, std::cell::RefCell::new(Vec::new()));
    let call = |i: i64| {
        callers.borrow_mut().push(park(space, service.call(("item", i))));
        Ok(())
    };
    let accept = async || {
        let call = service.accept(items()).await?;
        let accepted = call.arguments().get(1);
        call.reply(()).wait().and(accepted)
    };
    Ok(Dropper::new(space).check(call, accept)?)
}

fn a_bag_loses_no_task_result_or_end(space: &Space) -> Outcome {
    let mut dropper = Dropper::new(space);
    let bag: Bag<i64, i64> = Bag::create(space, "bag").attempts(1).wait()?;
    let next_task = async || {
        let task = bag.next_task().await?.unwrap();
        let input = task.input()?;
        task.finish(input).wait().map(|()| Some(input))
    };
    dropper.check(|i| bag.add(i).wait(), next_task)?;
    (0..=dropper.count).try_for_each(|_| bag.next_result().wait().map(drop))?;

    let run =
        |i| bag.add(i).wait().and_then(|()| bag.next_task().wait()?.unwrap().finish(i).wait());
    dropper.check(run, async || Ok(bag.next_result().await?.map(Result::unwrap)))?;
    // Nothing may be left behind in a handle that is not used again.
    let joined = || Bag::<i64, i64>::join(space, "bag").wait();
    dropper.check(run, async || Ok(Some(joined()?.results().next().await.unwrap()?.unwrap())))?;
    bag.remove().wait()?;

    for _ in 0..dropper.count {
        let bag: Bag<i64, i64> = Bag::create(space, "bag").wait()?;
        bag.seal().wait()?;
        let end = dropper.attempt(bag.next_result(), || {});
        assert_eq!(end.unwrap_or_else(|| bag.next_result().wait()), Ok(None));
    }
    assert_empty(space)
}

fn a_dropped_collector_gives_back_into_a_full_space(space: &Space) -> Outcome {
    let mut dropper = Dropper::new(space);
    let bag: Bag<i64, String> = Bag::create(space, "bag").wait()?;
    let fill = || while space.out(tuple!["filler"]).wait().is_ok() {};
    for _ in 0..dropper.count {
        space.step(Step::new().clear(template!["filler"])).wait()?;
        bag.add(0).wait()?;
        bag.next_task().wait()?.unwrap().finish("x".repeat(500)).wait()?;
        fill();
        if dropper.attempt(bag.next_result(), fill).transpose()?.is_none() {
            assert!(bag.next_result().try_now().wait()?.is_some(), "{:?}", contents(space));
        }
    }
    Ok(())
}

fn the_check_catches_a_step_that_takes_and_puts(space: &Space) -> Outcome {
    let mut dropper = Dropper { count: 40, ..Dropper::new(space) };
    let lasting = Step::new().take(items()).put(tuple!["receipt"]);
    let received = dropper.received(
        |i| space.out(tuple!["item", i]).wait(),
        async || {
            let taken = number(space.step(lasting.clone()).await?.tuples());
            // In one process nothing else would hold it up between the take and the caller.
            let mut polls = 0..2;
            std::future::poll_fn(|cx| {
                cx.waker().wake_by_ref();
                if polls.next().is_some() { Poll::Pending } else { Poll::Ready(()) }
            })
            .await;
            taken
        },
    )?;
    assert!(received.len() < 40);
    Ok(())
}
