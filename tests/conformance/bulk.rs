//! Many tuples at once.

use tuplespace::{Error, Space, Tuple, Wait, template, tuple};

use crate::harness::{Outcome, on_threads};

on_every_space! {
    a_result_far_larger_than_any_tuple_arrives_whole,
    many_tuples_appear_at_one_instant,
    take_up_to_takes_the_first_few_without_waiting,
    pages_show_each_lasting_tuple_once,
}

fn numbered(numbers: impl IntoIterator<Item = i64>) -> Vec<Tuple> {
    numbers.into_iter().map(|i| tuple!["n", i]).collect()
}

fn many_tuples_appear_at_one_instant(space: &Space) -> Outcome {
    on_threads(2, |_| {
        for _ in 0..100 {
            space.out_all((0..10).map(|i| (if i < 5 { "a" } else { "b" }, i))).wait()?;
            assert_eq!(space.count(template![_, _]).wait()? % 10, 0);
        }
        Ok(())
    });
    Ok(())
}

fn take_up_to_takes_the_first_few_without_waiting(space: &Space) -> Outcome {
    let all = template!["n", _];
    space.out_all(numbered(0..7)).wait()?;
    assert_eq!(space.take_up_to(&all, 0).wait()?, []);
    assert_eq!(space.take_up_to(&all, 2).wait()?, numbered(0..2));
    assert_eq!(space.take_up_to(all.clone().greatest(1), 2).wait()?, numbered([6, 5]));
    assert_eq!(space.read_all(&all).wait()?, numbered(2..5));
    assert_eq!(space.take_up_to(&all, usize::MAX).wait()?, numbered(2..5));
    assert_eq!(space.take_up_to(&all, 1).wait()?, []);
    Ok(())
}

fn pages_show_each_lasting_tuple_once(space: &Space) -> Outcome {
    space.out_all(numbered(0..100)).wait()?;
    let (mut pages, mut seen) = (space.pages(template![_, 10..], 7), Vec::new());
    while let Some(page) = pages.next_page().wait()? {
        assert!(page.len() <= 7);
        // Tuples that leave behind the cursor must not shift it.
        space.take_up_to(template!["n", _], 3).wait()?;
        seen.extend(page);
    }
    assert_eq!(seen, numbered(10..100));
    assert!(matches!(space.pages(template![], 0).next_page().wait(), Err(Error::Invalid(_))));
    Ok(())
}

fn a_result_far_larger_than_any_tuple_arrives_whole(space: &Space) -> Outcome {
    let tuples = Vec::from_iter((0..1500).map(|i| tuple!["n", i, vec![i as u8; 10_000]]));
    space.out_all(tuples.clone()).wait()?;
    assert!(space.read_all(template!["n", _, _]).wait()? == tuples);
    assert!(space.take_up_to(template!["n", _, _], usize::MAX).wait()? == tuples);
    Ok(())
}
