//! A deployment's state, as the tuples that `linda status` and the lists print.

use futures_util::future::join_all;
use tuplespace::{Map, Result, Tuple, Value, tuple};
use tuplespace_core::Text;

use super::Admin;
use super::deployment::{BRIEFLY, Deployment};
use super::status::number;
use crate::groups::{GroupInfo, Link};
use crate::machine::{Group, GroupId, HOME, Migration, Status, Topology, Usage, space_counts};

type Facts = Vec<(&'static str, Value)>;

fn line(kind: &str, name: &str, facts: Facts) -> Tuple {
    tuple![kind, name, Map::from_iter(facts)]
}

fn group_line(name: &str, nodes: &[String], info: Result<&GroupInfo, String>) -> Tuple {
    let mut facts = vec![("nodes", nodes.join(",").into())];
    match info {
        Ok(info) => {
            let counts = [
                ("spaces", info.spaces.len() as u64),
                ("tuples", info.spaces.iter().map(|(_, usage)| usage.counts.tuples).sum()),
                ("memory_bytes", info.memory),
                ("max_memory_bytes", info.max_memory),
                ("operations", info.operations),
                ("format", info.format.into()),
            ];
            facts.extend(counts.map(|(what, count)| (what, number(Some(count)))));
        }
        Err(trouble) => facts.push(("trouble", trouble.into())),
    }
    line("group", name, facts)
}

fn space_line(space: &Text, usage: &Usage, group: &str, info: &GroupInfo) -> Tuple {
    let counts = space_counts(usage.counts, usage.sessions);
    let mut facts = Vec::from(counts.map(|(what, count)| (what, number(Some(count)))));
    facts.push(("group", group.into()));
    if let Some(&Migration::Leaving { to, is_frozen, .. }) = info.ownership.migrations.get(space) {
        facts.extend([
            ("moving_to", info.ownership.topology.name_of(to).into()),
            ("frozen", is_frozen.into()),
        ]);
    }
    line("space", space, facts)
}

fn partitioned_lines(topology: &Topology) -> impl Iterator<Item = Tuple> {
    topology.partitionings.iter().map(|(space, partitioning)| {
        let (count, key) = (Some(partitioning.count.into()), partitioning.key.map(u64::from));
        // An empty partition has no line of its own to say where it is.
        let owner = |name: String| topology.owner_of(&name[..].into());
        let groups = partitioning
            .names(space)
            .map(|name| Value::from(owner(name).map_or(HOME, |group| topology.name_of(group))));
        let groups = Tuple::from_iter(groups).into();
        let facts = vec![("partitions", number(count)), ("key", number(key)), ("groups", groups)];
        line("partitioned", space, facts)
    })
}

impl Deployment {
    /// Home first, and then in the order in which they joined.
    fn groups(&self) -> Vec<(GroupId, &Group)> {
        let all = self.topology.groups.iter().filter(|(_, group)| group.status != Status::Gone);
        let mut groups = Vec::from_iter(all.map(|(id, group)| (*id, group)));
        groups.sort_by_key(|(_, group)| (*group.name != *HOME, group.number));
        groups
    }

    fn group_line(&self, id: GroupId, group: &Group) -> Tuple {
        let info = match self.infos.get(&id) {
            Some(Ok(info)) if info.ownership.own.is_some() => Ok(info),
            Some(Ok(_)) => Err("it has yet to join: run `linda group add` again".into()),
            Some(Err(error)) => Err(error.to_string()),
            None => Err("it is lost: run `linda group replace` again".into()),
        };
        group_line(&group.name, &group.nodes, info)
    }

    fn space_lines(&self) -> Vec<Tuple> {
        let mut lines = Vec::new();
        for (id, info) in self.answering() {
            // For a moment a space that has been adopted is also at its source.
            let own =
                info.spaces.iter().filter(|(space, _)| self.topology.owner_of(space) == Some(id));
            lines.extend(own.map(|(space, usage)| {
                (space, space_line(space, usage, self.topology.name_of(id), info))
            }));
        }
        lines.sort_by(|a, b| a.0.cmp(b.0));
        lines.into_iter().map(|(_, line)| line).chain(partitioned_lines(&self.topology)).collect()
    }
}

impl Admin {
    /// `("group", name, facts)` for each. A cluster by itself is home.
    pub async fn groups(&self) -> Result<Vec<Tuple>> {
        let mut link = self.link();
        link.check_admin().await?;
        let info = link.info().await?;
        if info.ownership.own.is_none() {
            return Ok(vec![group_line(HOME, &info.nodes, Ok(&info))]);
        }
        let deployment = self.survey(info.ownership.topology, BRIEFLY).await;
        Ok(deployment
            .groups()
            .into_iter()
            .map(|(id, group)| deployment.group_line(id, group))
            .collect())
    }

    /// The lines of all groups' spaces, and those of the partitioned ones, as far as the credentials
    /// allow. A cluster by itself has only the latter, since a session tells the rest. With them come
    /// the names of the groups that did not answer.
    pub async fn spaces(&self) -> Result<(Vec<Tuple>, Vec<String>)> {
        let ownership = match self.link().info().await {
            Err(error) if Link::is_too_old(&error) => return Ok(Default::default()),
            info => info?.ownership,
        };
        if !ownership.is_one_of_many() {
            return Ok((partitioned_lines(&ownership.topology).collect(), Vec::new()));
        }
        let deployment = self.survey(ownership.topology, BRIEFLY).await;
        let silent = deployment.infos.iter().filter(|(_, info)| info.is_err());
        let silent = silent.map(|(id, _)| deployment.topology.name_of(*id).to_owned());
        Ok((deployment.space_lines(), silent.collect()))
    }

    /// `("cluster", id, facts)`, and `("member", id, facts)` for each. None for a node in memory.
    ///
    /// In a deployment each group has those after its own line, and the lines of the spaces come first.
    pub async fn status(&self, hashes: bool) -> Result<Vec<Tuple>> {
        let mut link = self.link().patience(BRIEFLY);
        let (members, info) = tokio::join!(self.members(hashes), link.info());
        let Ok(GroupInfo { ownership, cluster, .. }) = info else { return members };
        if !ownership.is_one_of_many() {
            return Ok(partitioned_lines(&ownership.topology).chain(members?).collect());
        }
        let (deployment, own_members) = (self.survey(ownership.topology, BRIEFLY).await, &members);
        let of_groups = deployment.groups().into_iter().map(async |(id, group)| {
            let members = if Some(id) == cluster {
                own_members.clone()
            } else {
                self.at(&group.nodes).members(hashes).await
            };
            [deployment.group_line(id, group)].into_iter().chain(members.unwrap_or_default())
        });
        let of_groups = join_all(of_groups).await.into_iter().flatten();
        Ok(deployment.space_lines().into_iter().chain(of_groups).collect())
    }
}
