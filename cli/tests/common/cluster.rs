//! Several servers as one cluster.

use ropewalk_api::{Cluster, CoordinatorStatus, Role};

use super::{Server, eventually, until};

/// `count` servers, each with `flags`, once all that can vote do and all know every node.
pub fn start(count: usize, flags: &[&str]) -> Vec<Server> {
    let mut servers = vec![Server::start_with(flags)];
    for _ in 1..count {
        servers.push(Server::join(&servers[0], flags));
    }
    let voters = [5, 3, 1].into_iter().find(|&voters| voters <= count).unwrap();
    for server in &servers {
        await_members(server, voters, count - voters);
        until("it knows every node", || {
            view(server)
                .is_some_and(|view| view.nodes.iter().filter(|node| !node.disks.is_empty()).count() == count)
        });
    }
    servers
}

/// The cluster as `server` shows it, if it does.
pub fn view(server: &Server) -> Option<Cluster> {
    let response = server.request(reqwest::Method::GET, "/api/v1/cluster").send().ok()?;
    response.error_for_status().ok()?.json().ok()
}

/// Waits until `server` shows a leader, and so many voters and learners.
#[track_caller]
pub fn await_members(server: &Server, voters: usize, learners: usize) -> Vec<CoordinatorStatus> {
    eventually(&format!("{voters} vote and {learners} learn"), || {
        let members = view(server)?.coordinators;
        let count = |role| members.iter().filter(|member| member.role == role).count();
        ([Role::Leader, Role::Follower, Role::Learner].map(count) == [1, voters - 1, learners])
            .then_some(members)
    })
}

/// Which of the running servers says that it leads.
#[track_caller]
pub fn leader(servers: &[Server]) -> usize {
    let leads = |server: &Server| server.is_running() && metric(server, "ropewalk_raft_leader") == 1.0;
    eventually("one leads", || servers.iter().position(leads))
}

/// The id of the coordinator in `server`, as `witness` knows it.
pub fn coordinator_id(witness: &Server, server: &Server) -> String {
    let listed = || view(witness)?.coordinators.into_iter().find(|member| member.url == server.url);
    eventually("it is listed", listed).id
}

/// The value of a metric that has no labels.
pub fn metric(server: &Server, name: &str) -> f64 {
    let text = server.get("/metrics").text().unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
    value.unwrap_or_else(|| panic!("there is no metric {name}"))
}
