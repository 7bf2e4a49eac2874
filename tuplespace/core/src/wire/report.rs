//! A report on the wire. What its first form has no fields for goes in the reply's tuples, which
//! the first clients ignore.

use super::codec::{Read, Reader, Wire, wire_as, wire_struct};
use crate::{ClaimInfo, LeasedInfo, Report, Tuple, WaiterInfo, tuple};

wire_struct!(WaiterInfo { label, description, templates, waited } without { host, process });
wire_struct!(ClaimInfo { label, tuple, fence, attempt, held } without { host, process });
wire_struct!(Report { tags, waiters, claims, delayed, leases, watches, bytes } without { leased, omitted_tags, omitted_waiters, omitted_claims });
wire_as!(Box<Report> as Report: |report| **report, |report, _| Self::new(report));

/// `(host, process)` for each waiter and each claim, and then `(host, process, label, tuple)` for
/// each leased tuple. Empty if no host is known.
pub(super) fn supplement(report: &Report) -> Vec<Tuple> {
    let waiters = report.waiters.iter().map(|waiter| (&waiter.host, &waiter.process));
    let origins = waiters.chain(report.claims.iter().map(|claim| (&claim.host, &claim.process)));
    if origins.clone().all(|(host, _)| host.is_none()) {
        return Vec::new();
    }
    let leased = report
        .leased
        .iter()
        .cloned()
        .map(|leased| tuple![leased.host, leased.process, leased.label, leased.tuple]);
    origins.map(|(host, process)| tuple![host.clone(), process.clone()]).chain(leased).collect()
}

pub(super) fn complete(report: &mut Report, supplement: Vec<Tuple>) {
    let mut tuples = supplement.into_iter();
    let waiters = report.waiters.iter_mut().map(|waiter| (&mut waiter.host, &mut waiter.process));
    let claims = report.claims.iter_mut().map(|claim| (&mut claim.host, &mut claim.process));
    for ((host, process), origin) in waiters.chain(claims).zip(&mut tuples) {
        (*host, *process) = (origin.get(0).ok(), origin.get(1).ok());
    }
    report.leased.extend(tuples.filter_map(|leased| {
        let (host, process, label) = (leased.get(0).ok(), leased.get(1).ok(), leased.get(2).ok());
        Some(LeasedInfo { label, host, process, tuple: leased.get(3).ok()? })
    }));
}

/// More than a report takes on the wire. A waiter's templates are judged by its description.
pub fn report_weight(report: &Report) -> u64 {
    const EACH: u64 = 700;
    let tags = report.tags.keys().map(|tag| tag.as_ref().map_or(0, String::len) as u64 + 400);
    let waiters = report.waiters.iter().map(|waiter| 3 * waiter.description.len() as u64);
    let held = report
        .claims
        .iter()
        .map(|claim| &claim.tuple)
        .chain(report.leased.iter().map(|leased| &leased.tuple));
    tags.chain(waiters.chain(held.map(crate::engine::weight)).map(|weight| weight + EACH)).sum()
}
