//! `linda tags`, and the same numbers for `linda top`.

use std::collections::BTreeMap;

use tuplespace::patterns::queue::DeadLetters;
use tuplespace::{Error, Map, Result, Space, Template, Tuple, tuple};

use crate::client::{Client, show};
use crate::output::Outcome;

/// `None` stands for the tuples without a tag.
pub type ByTag<T> = BTreeMap<Option<String>, T>;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub ready: u64,
    pub claimed: u64,
    /// Resting ones too.
    pub delayed: u64,
    pub dead: u64,
}

impl Counts {
    pub fn all(self) -> [u64; 4] {
        [self.ready, self.claimed, self.delayed, self.dead]
    }
}

pub async fn run(client: Client) -> Outcome {
    show(client, async |space| {
        let (mut tags, omitted) = living(space).await?;
        add_dead(&mut tags, &dead(space).await?);
        let lines = tags.into_iter().map(|(tag, counts)| {
            let counts = ["ready", "claimed", "delayed", "dead"]
                .into_iter()
                .zip(counts.all().map(u64::cast_signed));
            tuple!["tag", tag, Map::from_iter(counts)]
        });
        Ok(lines
            .chain((omitted > 0).then(|| tuple!["omitted", "tags", omitted.cast_signed()]))
            .collect())
    })
    .await
}

/// With dead letters as ready tuples of their own tag, and how many tags are left out.
pub async fn living(space: &Space) -> Result<(ByTag<Counts>, u64)> {
    let (rows, omitted) = match space.tags().await {
        Err(Error::Denied(_)) => return on_an_old_node(space).await,
        answer => answer?,
    };
    let read = |row: &Tuple| {
        let (tag, ready, claimed, delayed) = row.unpack()?;
        Ok((tag, Counts { ready, claimed, delayed, dead: 0 }))
    };
    Ok((rows.iter().map(read).collect::<Result<_>>()?, omitted))
}

/// It does not know the tags of delayed tuples, so they count as having none.
async fn on_an_old_node(space: &Space) -> Result<(ByTag<Counts>, u64)> {
    let (report, mut tags) = (space.inspect().await?, ByTag::<Counts>::new());
    report
        .tags
        .into_iter()
        .for_each(|(tag, count)| tags.entry(tag).or_default().ready = count as u64);
    report.claims.iter().for_each(|claim| {
        tags.entry(claim.tuple.tag().map(String::from)).or_default().claimed += 1
    });
    if report.delayed > 0 {
        tags.entry(None).or_default().delayed = report.delayed as u64;
    }
    Ok((tags, report.omitted_tags as u64))
}

/// It reads every dead letter.
pub async fn dead(space: &Space) -> Result<ByTag<u64>> {
    let (mut pages, mut dead) =
        (space.pages(DeadLetters::of(space, Template::any()).template(), 4096), ByTag::new());
    while let Some(letters) = pages.next_page().await? {
        for letter in letters {
            *dead.entry(letter.get::<&Tuple>(1)?.tag().map(String::from)).or_default() += 1;
        }
    }
    Ok(dead)
}

/// Moves the dead letters to the tags of their jobs.
pub fn add_dead(tags: &mut ByTag<Counts>, dead: &ByTag<u64>) {
    if let Some(letters) = tags.get_mut(&Some("dead".into())) {
        letters.ready = letters.ready.saturating_sub(dead.values().sum());
    }
    dead.iter().for_each(|(tag, count)| tags.entry(tag.clone()).or_default().dead = *count);
    tags.retain(|_, counts| counts.all() != [0; 4]);
}
