from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import waiting

import tuplespace as ts


def test_threads_that_share_a_lock_exclude_each_other(space):
    lock, fences = space.lock("l"), []
    space.out("count", 0)

    def add(_):
        with lock as held:
            _, count = space.in_("count", int, timeout=0)
            fences.append(held.fence)
            space.out("count", count + 1)

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(add, range(100)))
    assert space.rd("count", int) == ("count", 100) and fences == sorted(set(fences))


def test_what_is_acquired_is_held_until_it_is_released_even_if_it_is_dropped(space):
    held = space.lock("l").acquire()
    assert space.lock("l").try_acquire() is None
    with pytest.raises(TimeoutError), space.lock("l", shared=True, timeout=0.01):
        pass
    held.release()
    space.lock("l").acquire(timeout=0)
    assert space.lock("l").try_acquire() is None


def test_a_block_that_let_go_early_leaves_the_next_holder_alone(space):
    lock = space.lock("l")
    with lock as first:
        first.release()
        second = lock.acquire()
    assert second.is_held() and not first.is_held()


def test_a_lock_can_be_left_on_another_thread(space):
    lock = space.lock("l")
    with ThreadPoolExecutor(1) as other:
        other.submit(lock.__enter__).result()
    lock.__exit__(None, None, None)
    assert lock.try_acquire() is not None


def test_permits_readers_and_keys(space):
    two, lock = space.semaphore("s", 2), space.rwlock("r", policy="writers first")
    with two, two:
        assert two.try_acquire() is None
    with pytest.raises(ts.Conflict):
        space.semaphore("s", 3).acquire()
    with lock.read() as reading, lock.read():
        assert reading.fence is None and lock.write().try_acquire() is None
    with lock.write():
        assert lock.read().try_acquire() is None
    before = space.count()
    with space.keyed_lock("orders", 1), space.keyed_lock("orders", 2):
        assert space.keyed_lock("orders", 1).try_acquire() is None
    assert space.count() == before


def test_a_barrier_passes_full_rounds_with_one_leader_each(space):
    barrier = space.barrier("b", 3)
    with pytest.raises(TimeoutError):
        barrier.arrive(timeout=0.01)
    with ThreadPoolExecutor(6) as threads:
        passages = list(threads.map(lambda _: barrier.arrive(), range(6)))
    assert sorted(each.round for each in passages) == [0, 0, 0, 1, 1, 1]
    assert sorted(each.round for each in passages if each.is_leader) == [0, 1]
    barrier.remove()
    with pytest.raises(ts.Removed):
        barrier.arrive()


@pytest.mark.parametrize("capacity", [None, 0, 2])
def test_a_channel_gives_every_message_in_order_and_then_ends(space, capacity):
    channel, messages = space.channel("c", capacity), [1, None, ("a", {"b": 2.5}), 4]
    with ThreadPoolExecutor() as threads:
        received = threads.submit(list, channel)
        for message in messages:
            channel.send(message)
        channel.close()
        assert received.result() == messages
    with pytest.raises(EOFError):
        channel.recv()
    with pytest.raises(ts.Conflict):
        channel.send(5)
    channel.remove()
    assert space.count() == 0


def test_a_queue_finishes_retries_and_buries(space):
    queue, seen = space.queue("q", attempts=2, backoff=0.001), []
    queue.add_all([2, 0])
    assert [queue.add(5, priority=1, unique="five") for _ in range(2)] == [True, False]
    for job in queue.until_idle():
        seen.append((job.value, job.attempt))
        try:
            with job:
                space.out("tenth", 10 // job.value)
        except ZeroDivisionError:
            pass
    assert seen == [(5, 1), (2, 1), (0, 1), (0, 2)] and queue.is_idle()
    ((dead, reason),) = queue.dead_letters()
    assert dead == ("q", 0) and "ZeroDivisionError" in reason
    assert queue.revive() == 1
    next(iter(queue)).finish(("done",))
    assert space.inp("done") and queue.is_idle()


def test_jobs_that_are_only_listed_are_not_lost(space):
    queue = space.queue("q")
    queue.add_all(range(3))
    with pytest.warns(RuntimeWarning, match="use `with job:`"):
        assert [job.value for job in [queue.next_job() for _ in range(3)]] == [0, 1, 2]
    assert space.count("q", int) == 3


def test_the_end_of_a_block_says_that_its_lock_was_lost(own_node):
    first = own_node()
    with ts.connect(lease=0.5) as space:
        with pytest.raises((ts.LeaseLost, ts.ClaimLost)), space.lock("l") as held:
            first.kill()
            assert held.wait_until_lost()
        own_node()
        with space.lock("l") as again:
            assert again.fence > held.fence


def test_iterating_over_a_queue_waits_out_an_outage(own_node):
    first = own_node()
    with ThreadPoolExecutor() as threads, ts.connect(lease=0.5, timeout=0.1) as space:
        job, lease = threads.submit(next, iter(space.queue("q"))), space.lease()
        waiting(space)
        first.kill()
        lease.wait_until_lost()
        own_node()
        ts.connect().out("q", 1)
        with job.result() as got:
            assert got.value == 1
