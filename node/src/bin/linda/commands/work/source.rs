//! Where a worker's next job comes from, and when the work has dried up.
//!
//! A template that names no tag also matches dead letters and the tuples of locks, which a worker must not
//! even claim. So it then looks first, and works on the tags that it has seen.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tuplespace::patterns::queue::{Job, Queue};
use tuplespace::{Error, Result, Space, Template, Tuple};

use crate::locks;

/// Between two looks at the jobs that others have.
pub const PAUSE: Duration = Duration::from_millis(250);

/// How long it keeps to the tags that it has seen, while they have jobs.
const FRESH: Duration = Duration::from_secs(1);

pub struct Source<'a> {
    space: &'a Space,
    template: &'a Template,
    queue_of: &'a dyn Fn(Template) -> Result<Queue<Tuple>>,
    /// That of all the jobs, if the template names their tags.
    whole: Option<Queue<Tuple>>,
    /// Otherwise that of some, and when they were seen.
    seen: RefCell<Option<(Queue<Tuple>, Instant)>>,
    idle_exit: Option<Duration>,
    last_job: Cell<Instant>,
}

fn is_job(tuple: &Tuple) -> bool {
    !locks::has_their_tag(tuple) && !matches!(tuple.tag(), Some("dead" | "rate.turn" | locks::RAN))
}

impl<'a> Source<'a> {
    pub fn new(
        space: &'a Space,
        template: &'a Template,
        queue_of: &'a dyn Fn(Template) -> Result<Queue<Tuple>>,
        idle_exit: Option<Duration>,
    ) -> Result<Self> {
        let whole = template.fixes_tags().then(|| queue_of(template.clone())).transpose()?;
        Ok(Self {
            space,
            template,
            queue_of,
            whole,
            seen: RefCell::default(),
            idle_exit,
            last_job: Instant::now().into(),
        })
    }

    /// `None` if the work has dried up. Cancel safe.
    pub async fn next(&self) -> Result<Option<Job<Tuple>>> {
        let mut least = Duration::ZERO;
        loop {
            let patience = self.time_left().map(|left| left.max(least));
            let found = match (&self.whole, patience) {
                (Some(queue), Some(patience)) => queue.next_job().timeout(patience).await,
                (Some(queue), None) => queue.next_job().await,
                (None, _) => self.next_of_any_tag(patience).await,
            };
            match found {
                Err(Error::Timeout)
                    if self.time_left() == Some(Duration::ZERO) && self.is_idle().await? =>
                {
                    return Ok(None);
                }
                Err(Error::Timeout) => least = PAUSE,
                found => return found.inspect(|_| self.last_job.set(Instant::now())).map(Some),
            }
        }
    }

    fn time_left(&self) -> Option<Duration> {
        Some(self.idle_exit?.saturating_sub(self.last_job.get().elapsed()))
    }

    /// It may time out early.
    async fn next_of_any_tag(&self, patience: Option<Duration>) -> Result<Job<Tuple>> {
        let fresh = self.seen.borrow().clone().filter(|(_, when)| when.elapsed() < FRESH);
        if let Some((queue, _)) = fresh
            && let Some(job) = queue.next_job().try_now().await?
        {
            return Ok(job);
        }
        let began = Instant::now();
        let looked = match self.look().await {
            Err(Error::Unavailable(_)) if self.space.partitions().is_some() => self.glance().await,
            looked => looked,
        };
        if let Some(jobs) = looked? {
            let queue = (self.queue_of)(jobs)?;
            self.seen.replace(Some((queue.clone(), Instant::now())));
            return queue.next_job().timeout(PAUSE).await;
        }
        // No wait can be for only some of the matches.
        if self.space.rdp(self.template).await?.is_some() {
            sleep(PAUSE.max(4 * began.elapsed())).await;
        } else {
            self.space.rd(self.template).timeout(patience.unwrap_or(Duration::MAX)).await?;
        }
        Err(Error::Timeout)
    }

    /// A template for the oldest job and some others.
    async fn look(&self) -> Result<Option<Template>> {
        let mut pages = self.space.pages(self.template, 256);
        while let Some(mut page) = pages.next_page().await? {
            page.retain(is_job);
            if let Some(len) = page.first().map(Tuple::len) {
                page.retain(|job| job.len() == len);
                return Ok(Some(locks::narrowed(self.template, &page)));
            }
        }
        Ok(None)
    }

    /// As [`look`](Self::look), by one match. Unlike pages, that passes over a partition which is down.
    async fn glance(&self) -> Result<Option<Template>> {
        let found = self.space.rd(self.template).timeout(PAUSE).await?;
        Ok(is_job(&found).then(|| locks::narrowed(self.template, &[found])))
    }

    async fn is_idle(&self) -> Result<bool> {
        if let Some(queue) = &self.whole {
            return queue.is_idle().await;
        }
        // Twice, since a job may be claimed or released between two looks.
        Ok(!self.is_any_claimed().await?
            && self.look().await?.is_none()
            && !self.is_any_claimed().await?)
    }

    async fn is_any_claimed(&self) -> Result<bool> {
        let report = self.space.inspect().await?;
        let mut claimed = report.claims.iter().map(|claim| &claim.tuple);
        Ok(report.omitted_claims > 0
            || claimed.any(|tuple| self.template.matches(tuple) && is_job(tuple)))
    }
}
