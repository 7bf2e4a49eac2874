"""Signals, forks, the GIL and exits, in real processes."""

import random
import signal
import time

import pytest
from conftest import SEED, until, waiting

WAITS = {
    "in_": 'space.in_("job", int)',
    "rd": 'space.rd("job", int)',
    "claim": 'space.claim("job", int)',
    "select": 'space.select(("job", int), ("other",))',
    "watch": 'next(space.watch("job", int))',
    "lock": 'space.lock("held").__enter__()',
    "semaphore": 'space.semaphore("held", 1).acquire()',
    "rwlock": 'space.rwlock("held").read().acquire()',
    "barrier": 'space.barrier("b", 2).arrive()',
    "channel": 'space.channel("c").recv()',
    "rendezvous": 'space.channel("r", 0).send(1)',
    "queue": 'next(iter(space.queue("job")))',
    "map": 'next(ts.Tasks(space).named("t").map([1]))',
    "asyncio": 'asyncio.run(ts.aio.Space(space).in_("job", int))',
}


@pytest.mark.parametrize("wait", WAITS)
def test_ctrl_c_ends_a_wait_and_withdraws_it(remote, python, wait):
    with remote.lock("held"), remote.semaphore("held", 1):
        # The exception is kept, as an interactive session keeps it, with all its frames.
        program = python(f"""
            space = ts.connect()
            try:
                {WAITS[wait]}
            except KeyboardInterrupt as interrupt:
                kept = interrupt
                print("interrupted")
            input()
        """)
        waiting(remote)
        program.send_signal(signal.SIGINT)
        assert program.line() == "interrupted"
        waiting(remote, 0)
        remote.out("job", 1)
        assert remote.inp("job", int) == ("job", 1)


@pytest.mark.parametrize(
    "wait",
    [
        "ts.Space().in_()",
        "space.out(1)",
        "ts.connect(timeout=3600)",
        "future.result()",
        "with held: time.sleep(3600)",
        (
            "async def main():\n  async with ts.aio.Space(space) as ours: await ours.rdp()\n"
            " asyncio.run(main())"
        ),
    ],
)
def test_ctrl_c_does_not_wait_for_a_node_that_is_paused(own_node, python, wait):
    node = own_node()
    program = python(
        "space = ts.connect(lease=3600)\n"
        'held, future = space.lock("l").acquire(), ts.Tasks(space).named("t").submit()\n'
        'print("ready"); input()\n'
        "threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()\n"
        f"if True:\n {wait}"
    )
    program.line()
    node.send_signal(signal.SIGSTOP)
    program.cue()
    status, _, errors = program.end()
    assert status == -signal.SIGINT and errors.endswith("KeyboardInterrupt\n")


def test_a_hail_of_interrupts_loses_no_tuple(remote, python):
    program = python("""
        space, got, interrupts, is_armed = ts.connect(), [], 0, False
        def interrupt(*_):
            global is_armed
            if is_armed:
                is_armed = False
                raise KeyboardInterrupt
        signal.signal(signal.SIGINT, interrupt)
        print("ready")
        while got[-1:] != [("n", -1)]:
            try:
                is_armed = True
                got += [space.in_("n", int)]
                is_armed = False
            except KeyboardInterrupt:
                interrupts += 1
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        space.out("got", [number for _, number in got], interrupts)
    """)
    program.line()
    chance = random.Random(SEED)
    for batch in range(0, 3000, 3):
        remote.out_all(("n", number) for number in range(batch, batch + 3))
        time.sleep(chance.random() / 2000)
        program.send_signal(signal.SIGINT)
    remote.out("n", -1)
    _, got, interrupts = remote.in_("got", tuple, int)
    assert got == (*range(3000), -1) and interrupts > 100


@pytest.mark.parametrize("block", ["lock", "space.claim(1) as kept"])
def test_no_interrupt_leaves_a_block_without_letting_go(python, block):
    program = python(f"""
        import random
        space, chance = ts.Space(), random.Random({SEED})
        lock = space.lock("l")
        space.out(1)
        lock.acquire().release()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for _ in range(3000):
            try:
                signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-6, 1e-4))
                while True:
                    with {block}:
                        pass
            except KeyboardInterrupt:
                pass
            assert not space.inspect()["claims"]
    """)
    assert program.succeeds() == ""


def test_a_forked_child_works_and_leaves_its_parents_locks_alone(remote, python):
    remote.out("job", 1)
    program = python("""
        space = ts.connect(os.environ["LINDA_NODES"].replace("127.0.0.1", "localhost"))
        local, channel, tasks = ts.Space(), space.channel("c"), ts.Tasks(space)
        channel.send("from the parent")
        future, events = tasks.named("t").submit(), space.watch("job", int)
        threading.Thread(target=space.rd, args=["never"], daemon=True).start()
        with space.lock("l") as held, space.claim("job", int) as job:
            child = os.fork()
            if not child:
                uses = [job.complete, held.release, held.is_held, local.count, events.recv]
                for use in [*uses, future.result, lambda: ts.Step().holding(held)]:
                    try:
                        use()
                    except ts.Denied:
                        continue
                    print("it worked:", use)
                assert space.lock("l").try_acquire() is None
                assert asyncio.run(ts.aio.Space(space).rdp("job", int)) is None
                tasks.task(name="t")(lambda: 7)
                mine = tasks.named("t").submit()
                tasks.work(until_idle=True)
                channel.send((channel.recv(), mine.result()))
                space.lock("the child's").acquire()
            else:
                assert os.waitpid(child, 0)[1] == 0
                print(channel.recv(), future.result(), held.is_held(), job.is_held())
                input()
        space.close()
    """)
    assert program.line() == "('from the parent', 7) 7 True True"
    assert remote.lock("l").try_acquire() is None and remote.inp("job", int) is None
    assert remote.lock("the child's").try_acquire() is not None


def test_a_child_leaves_its_parents_node_running(python):
    program = python("""
        with ts.serve("127.0.0.1:0", socket="socket") as node:
            space = node.connect()
            if child := os.fork():
                os.waitpid(child, 0)
                print(node.connect().read_all(), os.path.exists("socket"))
            else:
                space.out("from the child")
    """)
    status, output, _ = program.end()
    assert (status, output) == (0, "[('from the child',)] True\n")


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_of_processes_shares_a_handle_while_threads_use_it(remote, python, tmp_path, method):
    (tmp_path / "adder.py").write_text(
        "def add(space):\n"
        '    with space.lock("l"):\n'
        '        space.out("sum", space.in_("sum", int, timeout=0)[1] + 1)\n'
    )
    program = python(f"""
        import multiprocessing, adder
        space = ts.connect()
        space.out("sum", 0)
        def churn():
            while True:
                ts.connect().rdp("sum", int)
        threading.Thread(target=churn, daemon=True).start()
        with multiprocessing.get_context({method!r}).Pool(3, maxtasksperchild=2) as pool:
            pool.map(adder.add, [space] * 24, chunksize=1)
        print(space.rd("sum", int))
    """)
    assert program.end()[:2] == (0, "('sum', 24)\n")


def test_a_program_that_holds_the_gil_for_three_leases_keeps_its_claim(remote, python):
    remote.out("job", 1)
    program = python("""
        import ctypes
        with ts.connect(lease=1).claim("job", int) as job:
            print("claimed")
            ctypes.PyDLL(None).sleep(3)  # PyDLL keeps the GIL.
            job.complete(("done", job.attempt))
    """)
    program.line()
    assert remote.select(("done", int), ("job", int)).tuples == [("done", 1)]


EXITS = {
    "falling off the end": "",
    "sys.exit": "sys.exit(0)",
    "a loop that is left running": """
        loop = asyncio.new_event_loop()
        calls = [loop.create_task(ts.aio.Space(space).in_("never")) for _ in range(10)]
        threading.Thread(target=loop.run_forever, daemon=True).start()
    """,
}


@pytest.mark.parametrize("way", EXITS)
def test_exit_with_open_calls_is_clean_and_frees_all_at_once(remote, python, way):
    source = f"""
        import atexit, numpy
        space, local, node = ts.connect(lease=3600), ts.Space(), ts.serve("127.0.0.1:0")
        atexit.register(space.out, "at exit")
        def busy(space):
            while True:
                space.out("busy", numpy.ones((40, 40), "i4").T, numpy.ones(999))
                space.in_("busy", ts.ANY, ts.ANY)
        def hold():
            with space.lock("l"), space.claim("job", int):
                space.rd("never")
        calls = [hold, local.rd, node.connect().rd, lambda: list(space.watch("never"))]
        calls += [lambda each=each: busy(each) for each in (space, local, node.connect("own"))]
        for call in calls:
            threading.Thread(target=call, daemon=True).start()
        space.eval(space.rd, "never")
        future = ts.Tasks(space).named("t").submit()
        while not space.inspect()["claims"][2:]:
            pass
        {EXITS[way].strip()}
    """
    remote.out("job", 1)
    for _ in range(5):
        assert python(source).succeeds() == ""
        report = remote.inspect()
        assert (report["claims"], report["waiters"], report["watches"]) == ([], [], 0)
        assert remote.inp("at exit") and remote.rdp("job", 1)


@pytest.mark.parametrize("call", ['space.rd("floats", ts.ANY)', "space.out(Slow())"])
def test_exit_is_clean_while_a_daemon_thread_runs_python_code_inside_a_call(python, call):
    program = python(f"""
        import array, contextlib
        space, is_inside = ts.Space(), threading.Event()
        space.out("floats", array.array("d"))
        class Slow:
            def __repr__(self):
                is_inside.set()
                for _ in range(200):
                    time.sleep(0.001)
                return "slow"
            def find_spec(self, name, *_):
                if name == "numpy":
                    raise ImportError(repr(self))
        sys.meta_path.insert(0, Slow())
        def call():
            with contextlib.suppress(TypeError):
                {call}
        threading.Thread(target=call, daemon=True).start()
        is_inside.wait()
    """)
    assert program.succeeds() == ""


def test_a_killed_holder_lets_go_when_its_lease_ends(remote, python):
    program = python('print(ts.connect(lease=0.5).lock("l").acquire().fence); input()')
    fence = int(program.line())
    assert remote.lock("l").try_acquire() is None
    program.kill()
    assert until(remote.lock("l").try_acquire).fence > fence


def test_a_signal_handler_may_use_the_space_during_a_wait(python):
    program = python("""
        space = ts.serve("127.0.0.1:0").connect()
        signal.signal(signal.SIGALRM, lambda *_: space.out("rung", space.count()))
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        print(space.in_("rung", int))
    """)
    assert program.succeeds() == "('rung', 0)\n"
