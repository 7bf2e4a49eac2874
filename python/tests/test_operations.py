import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from conftest import waiting

import tuplespace as ts


def test_the_oldest_match_is_read_or_taken(space):
    space.out("job", 1)
    space.out(("job", 2))
    assert space.rd("job", int) == space.rdp(("job", ts.ANY)) == space.in_("job", int) == ("job", 1)
    assert (space.inp("job", int), space.inp("job", int), space.rdp()) == (("job", 2), None, None)


def test_a_take_waits_for_a_put_or_its_timeout(space):
    for timeout in (0, -1, 0.01, timedelta(milliseconds=10)):
        with pytest.raises(TimeoutError):
            space.in_("job", int, timeout=timeout)
    with ThreadPoolExecutor() as threads:
        taken = threads.submit(space.in_, "job", int, timeout=float("inf"))
        waiting(space)
        space.out("job", 1)
        assert taken.result() == ("job", 1)


def test_an_eval_puts_its_tuple_or_its_failure(space):
    space.eval(lambda factor: ("answer", space.in_("question", int)[1] * factor), factor=7)
    space.out("question", 6)
    assert space.in_("answer", int) == ("answer", 42)
    for function, cause in [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: 7, "is not a tuple")]:
        space.eval(function)
        assert cause in space.in_("eval.failed", None, None, str)[3]


def test_a_claim_goes_back_unless_it_is_completed(space):
    space.out("job", 6)
    with space.claim("job", int) as first:
        assert space.try_claim("job", int) is None and first.is_held()
    with pytest.raises(ZeroDivisionError), space.claim("job", int):
        raise ZeroDivisionError
    space.claim("job", int).give_back()
    space.claim("job", int)
    with space.claim("job", int) as job:
        tag, number = job
        assert (tag, job.attempt) == ("job", 4) and job.fence > first.fence
        with pytest.raises(TypeError, match="'answer' .* is not a tuple"):
            job.complete("answer", 42)
        job.complete(("answer", number * 7), ["more"])
    assert sorted(space.read_all()) == [("answer", 42), ("more",)]
    assert not job.is_held()
    with pytest.raises(ts.ClaimLost):
        job.complete()


def test_a_claim_ends_at_its_deadline_and_may_rest(space):
    space.out("job", 1)
    late = space.claim("job", int, hold_for=3600)
    assert not late.wait_until_lost(0.01)
    late.extend(0.01)
    assert late.wait_until_lost()
    with pytest.raises(ts.ClaimLost):
        late.complete(("answer",))
    space.claim("job", int).release(delay=3600)
    assert space.count() == 0 and space.inspect()["claims"] == [("job", 1)]


def test_leased_tuples_vanish_with_their_lease(space):
    with space.lease() as lease:
        space.out("online", 1, lease=lease)
        space.step(ts.Step().holding(lease).put("online", 2, lease=lease))
        assert space.count("online", int) == 2
    assert space.count() == 0
    with pytest.raises(ts.LeaseLost):
        space.out("online", 3, lease=lease)


def test_tuples_come_after_their_delay_and_go_after_their_time_to_live(space):
    with space.watch("t", int) as events:
        space.out("t", 1, delay=3600)
        space.out("t", 2, delay=0.01, ttl=timedelta(milliseconds=10))
        assert [events.recv(), events.recv()] == [("put", ("t", 2)), ("expired", ("t", 2))]
    assert space.inspect()["delayed"] == 1


def test_a_step_is_all_or_nothing_and_a_select_runs_one(space):
    space.out_all([("account", "a", 100), ("account", "b", 0)])
    transfer = ts.Step().take("account", "a", ts.between(60, None)).take("account", "b", int)
    transfer = transfer.put("account", "a", ts.matched(0, 2) - 60)
    transfer = transfer.put("account", "b", ts.matched(1, 2) + 60)
    outcome = space.select(("stop",), transfer)
    assert (outcome.index, outcome.tuples[0]) == (1, ("account", "a", 100))
    assert space.try_step(transfer) is None and space.try_select(("stop",)) is None
    assert space.read_all() == [("account", "a", 40), ("account", "b", 60)]

    both = ts.Step().claim("account", str, int).read("account", "b", int).absent("stop")
    (claim,) = space.step(both.count("account", str, int, at_least=2, at_most=2)).claims
    with claim:
        space.step(ts.Step().complete(claim).clear("account", "b", int).put("closed", claim[2]))
    assert space.read_all() == [("closed", 40)]


def test_priority_bulk_keys_and_counters(space):
    space.out_all(("n", number % 5, number) for number in range(10))
    assert space.in_("n", int, int, greatest=1) == ("n", 4, 4)
    assert space.take_up_to(2, "n", int, int, least=1) == [("n", 0, 0), ("n", 0, 5)]
    assert [len(page) for page in space.pages("n", int, int, size=3)] == [3, 3, 1]
    assert [space.put_unique("key", "hits", 0) for _ in range(2)] == [True, False]
    assert space.fetch_add("hits", int, delta=2**62) == 0
    with pytest.raises(OverflowError):
        space.fetch_add("hits", int, delta=2**62)


def test_a_watch_is_an_iterator_that_another_thread_can_close(space):
    space.out("t", 1)
    with ThreadPoolExecutor() as threads, space.watch("t", int) as events:
        space.in_("t", 1)
        assert next(events) == ("existing", ("t", 1)) and next(events) == ("taken", ("t", 1))
        rest = threads.submit(list, events)
        waiting(space)
    assert rest.result() == [] and space.inspect()["watches"] == 0


def test_closing_ends_open_and_later_calls(space):
    with ThreadPoolExecutor() as threads:
        taken = threads.submit(space.rd, "never")
        waiting(space)
        space.close()
        assert isinstance(taken.exception(), ts.Closed)
    with pytest.raises(ts.Closed):
        space.out("late")


@pytest.mark.parametrize(
    ("mistake", "error", "cause"),
    [
        (lambda space: space.out(), TypeError, "needs the fields"),
        (lambda space: space.out("t", ttl="1h"), TypeError, "'1h' .* is no time"),
        (lambda space: space.out("t", ttl=True), TypeError, "is no time"),
        (lambda space: space.out("t", ttl=-1), ValueError, "-1 seconds"),
        (lambda space: space.out("t", lease=10), TypeError, "10 .* is not a claim"),
        (lambda space: space.out("t", bytes(9 << 20)), ts.LimitReached, "tuple_bytes"),
        (lambda space: space.out_all(["ab"]), TypeError, "is not a tuple"),
        (lambda space: space.in_("t", timeout=float("nan")), ValueError, "nan"),
        (lambda space: space.inp("t", least=1), ValueError, "no field 1"),
        (lambda space: space.inp("t", least=0, greatest=0), ValueError, "not both"),
        (lambda space: space.take_up_to("t", int), TypeError, "the limit must be an int"),
        (lambda space: space.select([ts.Step()]), TypeError, "each as an argument"),
        (lambda space: space.queue("q").add_all("abc"), TypeError, "use add"),
        (lambda space: space.semaphore("s", 0), ValueError, "permits"),
        (lambda space: space.rwlock("l", policy="fair").read(), ValueError, "arrival order"),
        (lambda space: pickle.dumps(space), TypeError, "serve"),
        (lambda space: ts.Space("host:7401"), TypeError, r"connect\('host:7401'\)"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, error, cause):
    space = ts.Space()
    with pytest.raises(error, match=cause):
        mistake(space)
    assert space.count() == 0


def test_the_variables_give_the_defaults_and_arguments_win(remote, node, monkeypatch, tmp_path):
    remote.out("here")
    with ts.connect() as same, ts.connect(space="elsewhere") as other:
        assert (same.count(), other.count()) == (1, 0)
    monkeypatch.setenv("LINDA_LEASE", "soon")
    with pytest.raises(ValueError, match="LINDA_LEASE"):
        ts.connect()
    monkeypatch.setenv("LINDA_CREDS", str(tmp_path / "missing.pem"))
    with pytest.raises(ValueError, match="missing.pem"):
        ts.connect(lease=1)
    with pytest.raises(ConnectionError, match="No such file"):
        ts.connect(f"unix:{tmp_path}/none", lease=1, timeout=0.1)


def test_a_handle_pickles_as_its_address(remote):
    pickled = pickle.dumps((remote, remote.queue("q"), remote.rwlock("l")))
    assert b"PRIVATE" not in pickled
    space, queue, lock = pickle.loads(pickled)
    with space, lock.write():
        queue.add(1)
    assert remote.inp("q", int) == ("q", 1)


def test_a_node_on_disk_keeps_its_tuples_and_its_folder_to_itself(tmp_path):
    with ts.serve("127.0.0.1:0", data=tmp_path) as node:
        node.connect().out("kept")
        with pytest.raises(ts.Unavailable, match="in use"):
            ts.serve("127.0.0.1:0", data=tmp_path)
        with pytest.raises(ts.Unavailable, match="cannot listen"):
            ts.serve(node.address)
    with ts.serve("localhost:0", data=tmp_path) as node:
        assert node.connect().read_all() == [("kept",)]
