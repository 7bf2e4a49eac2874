use std::pin::pin;

use tokio::time::timeout;

use super::*;

const MIB: u64 = 1 << 20;

fn with<const N: usize>(uses: [(Use, u64); N]) -> (Arc<Memory>, [Charge; N]) {
    let memory = Memory::new(Some(256 * MIB), false, false);
    let charges = uses.map(|(what, mebibytes)| {
        let mut charge = memory.charge(what);
        charge.set(mebibytes * MIB);
        charge
    });
    (memory, charges)
}

#[test]
fn what_a_full_node_has_beside_tuples_keeps_no_completion_out() {
    for what in [Use::Caches, Use::Events, Use::Clients, Use::Transit] {
        let (memory, _charges) = with([(Use::Tuples, 232), (what, 60)]);
        assert!(!memory.has_room_for_tuples(1, false), "{what:?}");
        assert!(
            memory.has_room_for_tuples(MIB, true) && !memory.has_room_for_tuples(9 * MIB, true)
        );
    }
}

#[test]
fn a_greedy_client_leaves_room_for_modest_ones() {
    let (memory, _charges) = with([(Use::Clients, 48)]);
    assert!(
        !memory.has_room_for_client(1000, 48 * MIB) && memory.has_room_for_client(1000, MIB / 2)
    );
}

#[test]
fn several_transfers_leave_half_of_the_memory_free() {
    let (memory, _charges) = with([(Use::Transit, 100)]);
    assert!(
        !memory.has_room_in_transit(50 * MIB, 0) && memory.has_room_in_transit(50 * MIB, 100 * MIB)
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_transfer_is_ended_only_once_another_waits_for_room() {
    let (memory, _) = with([]);
    let mut overstay = pin!(memory.overstay());
    assert!(timeout(100 * MAX_TRANSFER, &mut overstay).await.is_err());
    tokio::select! {
        () = memory.queue_for_transit(|| false) => unreachable!(),
        ended = timeout(MAX_TRANSFER, overstay) => ended.unwrap(),
    }
}

#[test]
fn the_default_limit_is_below_what_the_system_allows() {
    let mut process = ThisProcess::new().unwrap();
    assert!(
        (MIN_LIMIT..process.allowed().unwrap()).contains(&Memory::new(None, true, true).limit())
    );
    assert!(process.resident() > MIB);
}

#[test]
fn what_is_resident_after_takes_counts_only_once_it_grows() {
    let (mut resident, limit) = (Resident::default(), 256 * MIB);
    let mut is_full = |bytes, tuples| {
        resident.update(bytes * MIB, tuples * MIB, limit);
        resident.used(tuples * MIB, limit) > limit
    };
    let course =
        [(290, 200), (305, 210), (305, 20), (305, 100), (312, 110), (312, 20), (360, 10), (360, 0)];
    let full = course.map(|(bytes, tuples)| is_full(bytes, tuples));
    assert_eq!(full, [false, true, false, false, true, false, true, false]);
}

#[test]
fn the_other_uses_go_past_the_limit_only_so_far_between_them() {
    let (memory, _charges) = with([(Use::Tuples, 400), (Use::Caches, 30), (Use::Transit, 20)]);
    assert!(!memory.has_room_for_client(MIB, MIB) && !memory.has_room_in_outboxes(MIB));
    assert!(!memory.has_room_in_transit(2 * MIB, 0) && memory.has_room_for_newcomer(MIB));
}

#[tokio::test(start_paused = true)]
async fn large_frames_are_written_one_at_a_time_when_requests_have_all_the_room() {
    let (memory, _charges) = with([(Use::Tuples, 400), (Use::Transit, 60)]);
    let first = timeout(MAX_TRANSFER, memory.room_to_write(MIB)).await.unwrap();
    let mut second = pin!(memory.room_to_write(MIB));
    assert!(timeout(MAX_TRANSFER, &mut second).await.is_err());
    drop(first);
    assert!(timeout(MAX_TRANSFER, second).await.is_ok());
}
