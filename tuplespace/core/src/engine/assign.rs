//! Giving each taking guard a tuple of its own: bipartite matching by augmenting paths.

use super::Seq;

/// Picks one candidate from each list so that no two picks are equal, and returns their positions.
///
/// Of all assignments this is the one that is best for the first list, then for the second, and so
/// on, where a list prefers its earlier candidates.
pub(super) fn assign(lists: &[Vec<Seq>]) -> Option<Vec<usize>> {
    let mut search = Search { lists, picks: vec![None; lists.len()], fixed: 0 };
    for list in 0..lists.len() {
        search.place(list, &mut vec![false; lists.len()]).then_some(())?;
    }
    for list in 0..lists.len() {
        search.fixed = list + 1;
        let current = search.picks[list]?;
        // A list that could not make way for one move cannot for the next, so they share this.
        let mut tried = vec![false; lists.len()];
        _ = (0..current).find(|&better| search.move_to(list, better, &mut tried));
    }
    search.picks.into_iter().collect()
}

struct Search<'a> {
    lists: &'a [Vec<Seq>],
    picks: Vec<Option<usize>>,
    /// The lists before this one keep their picks.
    fixed: usize,
}

impl Search<'_> {
    fn holder(&self, seq: Seq) -> Option<usize> {
        (0..self.lists.len())
            .find(|&list| self.picks[list].is_some_and(|at| self.lists[list][at] == seq))
    }

    /// Finds `list` a new pick, moving others aside. Changes nothing if there is none.
    fn place(&mut self, list: usize, tried: &mut [bool]) -> bool {
        if list < self.fixed || std::mem::replace(&mut tried[list], true) {
            return false;
        }
        let candidates = &self.lists[list];
        let free = candidates.iter().position(|&seq| self.holder(seq).is_none());
        let pick = free.or_else(|| {
            let mut make_way = |seq| self.holder(seq).is_some_and(|other| self.place(other, tried));
            candidates.iter().position(|&seq| make_way(seq))
        });
        self.picks[list] = pick.or(self.picks[list]);
        pick.is_some()
    }

    fn move_to(&mut self, list: usize, at: usize, tried: &mut [bool]) -> bool {
        let current = self.picks[list].take();
        let holder = self.holder(self.lists[list][at]);
        let moved = holder.is_none_or(|other| self.place(other, tried));
        self.picks[list] = if moved { Some(at) } else { current };
        moved
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use proptest::prelude::*;
    use proptest::sample::subsequence;

    use super::*;

    proptest! {
        #![proptest_config(crate::engine::tests::seeded(1000))]

        #[test]
        fn finds_the_first_assignment_that_brute_force_does(
            lists in prop::collection::vec(subsequence(vec![0, 1, 2, 3, 4, 5], 1..=4).prop_shuffle(), 1..=6),
        ) {
            let mut all = lists.iter().map(|list| 0..list.len()).multi_cartesian_product();
            let first = all.find(|picks| {
                picks.iter().zip(&lists).map(|(at, list)| list[*at]).sorted().dedup().count() == lists.len()
            });
            prop_assert_eq!(assign(&lists), first);
        }
    }
}
