import asyncio
import inspect
import random
from collections import Counter

import pytest
from conftest import SEED

import tuplespace as ts


def public(cls):
    return {name: getattr(cls, name) for name in dir(cls) if not name.startswith("_")}


@pytest.mark.parametrize("name", [name for name in ts.aio.__all__ if name != "connect"])
def test_each_class_has_the_methods_of_its_blocking_twin_all_with_docstrings(name):
    ours, twins = public(getattr(ts.aio, name)), public(getattr(ts, name))
    assert ours.keys() == twins.keys()
    for key, member in ours.items():
        assert member.__doc__ and twins[key].__doc__
        if callable(member):
            parameters = [
                inspect.signature(each).parameters.keys() for each in (member, twins[key])
            ]
            assert parameters[0] == parameters[1]


def test_the_operations_are_awaited(space):
    async def double(number):
        return ("doubled", (await ours.in_("factor", int))[1] * number)

    async def main():
        await ours.eval(double, 3)
        async with ours.watch("doubled", int) as events, ours.lease() as lease:
            await ours.out("factor", 2, lease=lease)
            assert await anext(events) == ("put", ("doubled", 6))
        assert [event async for event in events] == []
        async with ours.claim("doubled", int):
            with pytest.raises(TimeoutError):
                await ours.rd("doubled", int, timeout=0.01)
        job = await asyncio.create_task(ours.claim("doubled", int))
        await job.complete(("a", 1), ("a", 2))
        assert [page async for page in ours.pages(size=1)] == [[("a", 1)], [("a", 2)]]
        (claim,) = (await ours.step(ts.Step().claim("a", 1))).claims
        await claim.complete()
        assert await ours.read_all() == [("a", 2)]

    ours = ts.aio.Space(space)
    asyncio.run(main())


def test_the_patterns_are_awaited(space):
    ours, inside = ts.aio.Space(space), Counter()
    lock, channel, queue = ours.semaphore("s", 2), ours.channel("c", 1), ours.queue("q")

    async def party(number):
        await ours.barrier("b", 10).arrive()
        async with lock:
            inside["now"] += 1
            inside["most"] = max(inside["most"], inside["now"])
            await channel.send(number)
            inside["now"] -= 1

    async def parties():
        await asyncio.gather(*map(party, range(10)))
        await channel.close()

    async def main():
        sending, done = asyncio.create_task(parties()), []
        await queue.add_all([number async for number in channel])
        await sending
        async for job in queue.until_idle():
            async with job:
                done.append(job.value)
        async with ours.lock("l").acquire() as held:
            assert await held.is_held()
        assert sorted(done) == list(range(10)) and inside["most"] <= 2 and not await held.is_held()

    asyncio.run(main())


def test_connect_is_awaited_or_entered(remote):
    async def main():
        async with ts.aio.connect() as first:
            await first.out("job", 1)
            claim = await first.claim("job", int)
        second = await ts.aio.connect()
        assert await second.inp("job", int) == claim.tuple
        await second.close()
        with pytest.raises(ts.Closed):
            await second.count()

    asyncio.run(main())


def test_a_task_that_never_waits_lets_the_others_run():
    async def main():
        space, other = ts.aio.Space(), asyncio.create_task(asyncio.sleep(0))
        for _ in range(1000):
            await space.rdp("nothing")
        assert other.done()
        await asyncio.gather(*(space.out(number) for number in range(1000)))
        assert await space.read_all() == [(number,) for number in range(1000)]

    asyncio.run(main())


def test_ten_thousand_tasks_wait_on_one_handle(space):
    async def main():
        takers = [asyncio.create_task(ours.in_("n", number)) for number in range(10_000)]
        await ours.out_all(("n", number) for number in range(10_000))
        assert await asyncio.gather(*takers) == [("n", number) for number in range(10_000)]

    ours = ts.aio.Space(space)
    asyncio.run(main())


async def cancel_at_random(space, receivers, cancellations):
    """Returns what was put but neither received nor left, and what is there twice."""
    chance, received, sent, cancelled = random.Random(SEED), [], 0, 0

    async def round():
        nonlocal sent, cancelled
        receiving = asyncio.create_task(chance.choice(receivers)(received))
        if chance.random() < 0.5:
            sent += 1
            await space.out("n", sent)
        for _ in range(chance.choice([0, 1, 1, 2, 3, 5, 10, 30])):
            await asyncio.sleep(0)
        receiving.cancel()
        await asyncio.wait([receiving])
        if receiving.cancelled():
            cancelled += 1
        else:
            receiving.result()

    async def party():
        while cancelled < cancellations:
            await round()

    await asyncio.gather(*(party() for _ in range(8)))
    assert len(received) > cancellations // 20
    report = await space.inspect()
    assert (report["waiters"], report["claims"]) == ([], [])
    found = Counter(number for _, number in received + await space.read_all("n", int))
    return set(range(1, sent + 1)) - set(found), [n for n, times in found.items() if times > 1]


def test_ten_thousand_random_cancellations_lose_nothing(space):
    ours = ts.aio.Space(space)

    async def take(received):
        received.append(await ours.in_("n", int))

    async def probe(received):
        if found := await ours.inp("n", int):
            received.append(found)

    async def take_several(received):
        received += await ours.take_up_to(2, "n", int)

    async def select(received):
        received += (await ours.select(("other",), ("n", int))).tuples

    async def claim(_):
        async with ours.claim("n", int):
            await asyncio.sleep(0)

    async def impatient(received):
        try:
            async with asyncio.timeout(0.0001):
                await take(received)
        except TimeoutError:
            pass

    receivers = [take, take, probe, take_several, select, claim, impatient]
    assert asyncio.run(cancel_at_random(ours, receivers, 10_000)) == (set(), [])


def test_a_receiver_that_is_not_cancel_safe_is_caught():
    ours = ts.aio.Space()

    async def careless(received):
        found = await ours.in_("n", int)
        await asyncio.sleep(0)
        received.append(found)

    lost, _ = asyncio.run(cancel_at_random(ours, [careless], 1000))
    assert lost


def test_cancellations_lose_no_message_and_leak_no_permit(space):
    ours, chance, received = ts.aio.Space(space), random.Random(SEED), []
    channel, lock = ours.channel("c"), ours.semaphore("s", 2)

    async def receive():
        async with lock:
            received.append(await channel.recv())

    async def party():
        while len(received) < 300:
            receiving = asyncio.create_task(receive())
            for _ in range(int(2 ** chance.uniform(0, 11))):
                await asyncio.sleep(0)
            receiving.cancel()
            await asyncio.wait([receiving])

    async def main():
        for number in range(300):
            await channel.send(number)
        await asyncio.gather(party(), party(), party())
        assert received == list(range(300))
        assert await lock.try_acquire() and await lock.try_acquire()

    asyncio.run(main())
