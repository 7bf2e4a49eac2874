//! What the commands know of the tuples that locks are made of. Each pattern's module describes them.

use std::collections::BTreeSet;

use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::{
    ClaimInfo, Error, FromValue, Map, Matcher, Result, Space, Step, Template, Tuple, Value,
    template, tuple,
};

/// `("lock.ran", name)` lasts for the time of `--once-per`.
pub const RAN: &str = "lock.ran";

const KINDS: [&str; 4] = ["mutex", "rwlock", "semaphore", "monitor"];
const KEYED: [&str; 2] = ["keyed.held", "keyed.fence"];

/// To claim one of these, or have it under a lease, is to hold a lock in that way.
const HELD: [(&str, &str); 5] = [
    ("mutex.key", "exclusive"),
    ("rwlock.key", "exclusive"),
    ("rwlock.reader", "shared"),
    ("semaphore.permit", "permit"),
    ("monitor.key", "exclusive"),
];

fn is_header(tuple: &Tuple) -> bool {
    tuple.len() == 4
        && tuple.tag().is_some_and(|tag| KINDS.contains(&tag))
        && tuple.get::<&Map>(3).is_ok()
}

/// The name of the lock that the tuple belongs to, if any.
pub fn name_of(tuple: &Tuple) -> Option<&str> {
    let (tag, second) = (tuple.tag()?, tuple.get::<&str>(1).ok()?);
    if is_header(tuple) || KEYED.contains(&tag) {
        return Some(second);
    }
    // The id of a lock is its name, `#` and more.
    let (kind, (name, _)) = (tag.split_once('.')?.0, second.rsplit_once('#')?);
    KINDS.contains(&kind).then_some(name)
}

/// Whether a template for its tag and length could match a tuple of a lock's, though it may be none itself.
pub fn has_their_tag(tuple: &Tuple) -> bool {
    let tag = tuple.tag().unwrap_or_default();
    KEYED.contains(&tag) || tag.split('.').next().is_some_and(|kind| KINDS.contains(&kind))
}

pub fn is_part(tuple: &Tuple) -> bool {
    name_of(tuple).is_some()
}

/// The lock's name and the way in which it is held, if the tuple means that.
pub fn holding(tuple: &Tuple) -> Option<(&str, String)> {
    let way = match HELD.iter().find(|(tag, _)| Some(*tag) == tuple.tag()) {
        Some((_, way)) => way.to_string(),
        None if tuple.tag() == Some(KEYED[0]) => format!("key {}", tuple.fields().get(2)?),
        None => return None,
    };
    Some((name_of(tuple)?, way))
}

/// The claims, but for those of `linda lock` that tell nothing: it takes a mutex and then a write lock of the same
/// name, and has the first even while it waits for the second.
pub fn telling(claims: &[ClaimInfo]) -> Vec<&ClaimInfo> {
    fn party<'a>(claim: &'a ClaimInfo) -> impl Ord + use<'a> {
        (&claim.label, &claim.host, &claim.process, name_of(&claim.tuple))
    }
    let writers = claims
        .iter()
        .filter(|claim| matches!(claim.tuple.tag(), Some("rwlock.key" | "rwlock.door")));
    let writers = BTreeSet::from_iter(writers.map(party));
    let held = claims.iter().filter(|claim| !claim.is_resting());
    held.filter(|claim| claim.tuple.tag() != Some("mutex.key") || !writers.contains(&party(claim)))
        .collect()
}

/// The tuples of those who hold a lock by a lease, and not by a claim.
pub fn leased_holdings() -> [Template; 2] {
    [template!["rwlock.reader", ?str], template![KEYED[0], ?str, _]]
}

/// A step that runs only in a space without locks.
pub fn none_exists() -> Step {
    Step::new().absent(headers(Matcher::any())).absent(template![Matcher::one_of(KEYED), _, _])
}

fn headers(name: impl Into<Matcher>) -> Template {
    template![Matcher::one_of(KINDS), name.into(), ?str, ?map]
}

/// For the matches of `template` that have the length and a first field of `examples`, which are of one length.
/// A template that names no tag would match the tuples of locks too.
pub fn narrowed(template: &Template, examples: &[Tuple]) -> Template {
    let firsts =
        BTreeSet::from_iter(examples.iter().filter_map(|example| example.fields().first()));
    let len = examples.first().map_or(0, Tuple::len);
    let field = |index: usize| match template.fields() {
        _ if index == 0 => Matcher::one_of(firsts.iter().copied()),
        Some(fields) => fields[index].clone(),
        None => Matcher::any(),
    };
    (0..len).map(field).collect()
}

/// One mutex, readers-writers lock, semaphore or monitor.
pub struct Lock {
    header: Tuple,
    /// Those that always exist, claimed or not, each with how many times.
    tokens: Vec<(Tuple, usize)>,
    /// Those that exist only under a lease.
    marks: Vec<Tuple>,
}

impl Lock {
    /// Those whose names match.
    pub async fn all(space: &Space, name: impl Into<Matcher>) -> Result<Vec<Self>> {
        BTreeSet::from_iter(space.read_all(headers(name)).await?)
            .into_iter()
            .map(Self::of)
            .collect()
    }

    fn of(header: Tuple) -> Result<Self> {
        let (kind, _, id, settings): (&str, &str, &str, &Map) = header.unpack()?;
        let part = |part: &str| tuple![format!("{kind}.{part}"), id];
        let (tokens, marks) = match kind {
            "rwlock" => {
                (vec![(part("key"), 1), (part("door"), 1)], vec![part("reader"), part("writer")])
            }
            "semaphore" => {
                let permits =
                    usize::from_value(settings.get("permits").unwrap_or(&Value::Null)).unwrap_or(0);
                (vec![(part("permit"), permits.min(1 << 20)), (part("door"), 1)], Vec::new())
            }
            _ => (vec![(part("key"), 1)], Vec::new()),
        };
        Ok(Self { header, tokens, marks })
    }

    /// The tuples of its holders.
    pub fn holdings(&self) -> Template {
        template![Matcher::one_of(HELD.map(|(tag, _)| tag)), self.header.fields()[2].clone()]
    }

    /// Removes it unless somebody holds or wants it, and returns the tuples that it had.
    pub async fn remove_if_idle(&self, space: &Space) -> Result<Option<Vec<Tuple>>> {
        // Only a monitor's own operations can tell whether somebody waits on it.
        if self.header.tag() == Some("monitor") {
            return Ok(None);
        }
        let (mut step, mut had) =
            (Step::new().read(&self.header).clear(&self.header), vec![self.header.clone()]);
        for (token, count) in &self.tokens {
            step = step.count(token, *count..=*count).clear(token);
            had.extend(vec![token.clone(); *count]);
        }
        let step = self.marks.iter().fold(step, Step::absent);
        Ok(space.try_step(step).await?.map(|_| had))
    }

    /// The steps that give it the tuples that it should have. It has others after a copy or a partial drain.
    async fn repairs(&self, space: &Space) -> Result<Vec<Repair>> {
        let (mut repairs, while_open) = (Vec::new(), || Step::new().read(&self.header));
        let gone = || Step::new().absent(&self.header);
        if space.count(&self.header).await? > 1 {
            repairs.push([while_open().clear(&self.header).put(self.header.clone()), gone()]);
        }
        for (token, wanted) in &self.tokens {
            let count = space.count_unfinished(token, usize::MAX).await?;
            if count < *wanted {
                repairs.push([while_open().put_all(vec![token.clone(); wanted - count]), gone()]);
            }
            // This waits while they are all held.
            repairs.extend((*wanted..count).map(|_| [while_open().take(token), gone()]));
        }
        for mark in &self.marks {
            let rows = space.holders(mark.into(), None).await?;
            let strays = rows.iter().filter(|row| row.get::<i64>(0).is_err()).count();
            if strays > 0 {
                // They never leave by themselves, so this waits for the others.
                repairs.push([Step::new().count(mark, ..=strays).clear(mark), gone()]);
            }
        }
        Ok(repairs)
    }
}

/// The step that mends a lock, and one for when it has been removed meanwhile.
type Repair = [Step; 2];

async fn repairs(space: &Space, name: &str) -> Result<Vec<Repair>> {
    let mut all = Vec::new();
    for lock in Lock::all(space, name).await? {
        match lock.repairs(space).await {
            // An old node cannot tell.
            Err(Error::Denied(_)) => break,
            repairs => all.extend(repairs?),
        }
    }
    Ok(all)
}

pub async fn is_broken(space: &Space, name: &str) -> Result<bool> {
    Ok(!repairs(space, name).await?.is_empty())
}

/// Mends the locks of this name, which may wait for their holders. Returns whether one needed that.
pub async fn mend(space: &Space, name: &str) -> Result<bool> {
    if !is_broken(space, name).await? {
        return Ok(false);
    }
    // Two at once would each put the missing key.
    let alone = KeyedLock::new(space, "linda.mend").lock(name).await?;
    for repair in repairs(space, name).await? {
        space.select(repair.map(|step| step.holding(&alone))).await?;
    }
    alone.unlock().await.map(|()| true)
}
