//! How many coordinators work, and how many more may fail.

use ropewalk_api::{CoordinatorHealth, CoordinatorStatus, Quorum, Role};

/// `holds` is whether a majority has just confirmed a read.
pub fn count(members: &[CoordinatorStatus], health: Vec<CoordinatorHealth>, holds: bool) -> Quorum {
    let voters = || members.iter().filter(|member| member.role != Role::Learner);
    let fails = |id: &str| health.iter().any(|it| it.id == id && it.fault.is_some());
    let mut quorum = Quorum::default();
    quorum.holds = holds;
    quorum.voters = voters().count() as u32;
    quorum.working_voters = voters().filter(|voter| !fails(&voter.id)).count() as u32;
    quorum.may_fail = if holds { quorum.working_voters.saturating_sub(majority(&quorum)) } else { 0 };
    quorum.coordinators = health;
    quorum
}

fn majority(quorum: &Quorum) -> u32 {
    quorum.voters / 2 + 1
}

/// The sentence that comes before all others, if there is no quorum.
pub fn lack(quorum: &Quorum) -> Option<String> {
    let (working, voters, needed) = (quorum.working_voters, quorum.voters, majority(quorum));
    let remedy = match working < needed {
        true => format!("{working} of {voters} voters can be counted on, and it takes {needed}"),
        false => "enough voters answer, but none has confirmed the lead".into(),
    };
    let lack = "the coordinators have no quorum, so writes fail and this may be out of date";
    (!quorum.holds).then(|| format!("{lack}; {remedy}"))
}

/// A sentence for each coordinator that does not work.
pub fn problems(members: &[CoordinatorStatus], quorum: &Quorum) -> Vec<String> {
    let problem = |CoordinatorStatus { id, role, .. }: &CoordinatorStatus| {
        let health = quorum.coordinators.iter().find(|health| health.id == *id)?;
        let fault = health.fault.as_ref()?;
        let margin = match quorum.may_fail {
            _ if !quorum.holds || *role == Role::Learner => String::new(),
            0 => ", and no more may fail".into(),
            count => format!(", and {count} more may fail"),
        };
        let (state, remedy) = match (health.reachable, quorum.holds) {
            (true, _) => ("out of service", String::new()),
            (false, true) => ("unreachable", format!("; start it, or run `ropewalk cluster remove {id}`")),
            (false, false) => ("unreachable", "; start it".into()),
        };
        Some(format!("coordinator {id} is {state} ({fault}){margin}{remedy}"))
    };
    members.iter().filter_map(problem).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter for each member: `v` votes and `l` learns, and a capital one is dead.
    fn counted(letters: &str, holds: bool) -> (u32, u32, u32) {
        let (mut members, mut found) = (Vec::new(), Vec::new());
        for (number, letter) in letters.chars().enumerate() {
            let role = if letter.eq_ignore_ascii_case(&'l') { Role::Learner } else { Role::Follower };
            members.push(CoordinatorStatus { id: number.to_string(), url: String::new(), role });
            let mut health = CoordinatorHealth::default();
            (health.id, health.fault) = (number.to_string(), letter.is_uppercase().then(|| "dead".into()));
            found.push(health);
        }
        let quorum = count(&members, found, holds);
        (quorum.voters, quorum.working_voters, quorum.may_fail)
    }

    #[test]
    fn only_working_voters_beyond_a_majority_may_fail() {
        assert_eq!(counted("v", true), (1, 1, 0));
        assert_eq!(counted("vl", true), (1, 1, 0));
        assert_eq!(counted("vvvL", true), (3, 3, 1));
        assert_eq!(counted("vvVl", true), (3, 2, 0));
        assert_eq!(counted("vvvv", true), (4, 4, 1));
        assert_eq!(counted("vvvvV", true), (5, 4, 1));
        assert_eq!(counted("vVV", false), (3, 1, 0));
        assert_eq!(counted("vvv", false), (3, 3, 0));
    }
}
