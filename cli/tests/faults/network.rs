//! A network that exists only for the test: the test's own namespace routes between one for each member.
//!
//! The namespaces have no names and no way out, and the kernel removes each with its last process.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::common::media::run;

pub const PORT: u16 = 8080;
const INSIDE: &str = "FAULTS_TEST_IS_INSIDE";

/// Runs `test`, the name of the calling test, again in a new namespace. True in that second run.
pub fn enter(test: &str) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        if !rustix::process::geteuid().is_root() {
            command.args(["--user", "--map-root-user"]);
        }
        command.arg("--net");
        command
    };
    let probe = unshare().args(["sh", "-c", "ip link add type veth && nft add table ip probe"]).output();
    if !probe.as_ref().is_ok_and(|output| output.status.success()) {
        let why = probe.map_or_else(|why| why.to_string(), |it| String::from_utf8_lossy(&it.stderr).into());
        let message = format!(
            "cannot make a network namespace with veth and nftables ({}); \
             run it as root, or allow unprivileged user namespaces",
            why.trim()
        );
        assert!(std::env::var_os("CI").is_none_or(|value| value.is_empty()), "{message}");
        eprintln!("PARTITIONS WERE NOT TESTED: {message}");
        return false;
    }
    let mut again = unshare();
    again.arg(std::env::current_exe().unwrap()).args([test, "--exact", "--ignored", "--nocapture"]);
    assert!(again.env(INSIDE, "1").status().unwrap().success(), "it failed inside the namespace");
    false
}

/// What is dropped between two members.
#[derive(Debug, Clone, Copy)]
pub enum Cut {
    /// Every packet from the first to the second.
    Packets(usize, usize),
    /// The first's calls to the second, but not its answers to the second's calls.
    Calls(usize, usize),
}

pub struct Network {
    /// Each keeps a namespace alive until its input closes.
    holders: Vec<Child>,
}

impl Network {
    pub fn new(members: usize) -> Self {
        assert_eq!(shell(&[], "ip route show table all"), "", "this namespace is in use for something else");
        shell(&[], "ip link set lo up");
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        shell(
            &[],
            "nft 'add table ip faults; add chain ip faults cuts { type filter hook forward priority 0; }'",
        );
        let mut network = Self { holders: Vec::new() };
        for member in 0..members {
            let mut holder = Command::new("unshare");
            holder
                .args(["--net", "sh", "-c", "echo && exec cat"])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped());
            let mut holder = holder.spawn().unwrap();
            assert_eq!(BufReader::new(holder.stdout.take().unwrap()).lines().take(1).count(), 1);
            let (pid, router, own) = (holder.id(), format!("10.0.{member}.1"), address(member));
            network.holders.push(holder);
            let outside = format!(
                "ip link add to{member} type veth peer name eth0 netns {pid}
                 ip address add {router}/24 dev to{member}
                 ip link set to{member} up"
            );
            let inside = format!(
                "ip link set lo up
                 ip address add {own}/24 dev eth0
                 ip link set eth0 up
                 ip route add default via {router}"
            );
            shell(&[], &outside);
            shell(&network.wrapper(member), &inside);
        }
        network
    }

    /// The command that runs another in a member's namespace.
    pub fn wrapper(&self, member: usize) -> Vec<String> {
        vec!["nsenter".into(), format!("--net=/proc/{}/ns/net", self.holders[member].id())]
    }

    /// Replaces the cuts, all at once. The test itself always reaches every member.
    pub fn cut(&self, cuts: &[Cut]) {
        let rules = cuts.iter().map(|&cut| {
            let (from, to, only) = match cut {
                Cut::Packets(from, to) => (from, to, String::new()),
                Cut::Calls(from, to) => (from, to, format!("tcp dport {PORT}")),
            };
            format!(
                "add rule ip faults cuts ip saddr {} ip daddr {} {only} drop;",
                address(from),
                address(to)
            )
        });
        shell(&[], &format!("nft 'flush chain ip faults cuts; {}'", rules.collect::<String>()));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for holder in &mut self.holders {
            let _ = holder.wait();
        }
    }
}

pub fn address(member: usize) -> String {
    format!("10.0.{member}.2")
}

fn shell(wrapper: &[String], script: &str) -> String {
    let words: Vec<_> = wrapper.iter().map(String::as_str).chain(["sh", "-ec", script]).collect();
    run(Command::new(words[0]).args(&words[1..]))
}
