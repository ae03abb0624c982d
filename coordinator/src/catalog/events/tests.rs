use super::*;
use crate::catalog::cluster;
use crate::catalog::machine::Machine;

fn with_webhook() -> Machine {
    let machine = Machine::new();
    machine.must(cluster::Command::Raise { version: 2 });
    let (id, url, secret, created_at) =
        ("w".into(), "http://a".into(), SecretText("s".into()), Timestamp::now());
    let webhook = Webhook {
        id,
        url,
        events: Vec::new(),
        secret,
        created_at,
        pending: 0,
        failed: 0,
        last_attempt: None,
        resent_at: None,
    };
    machine.must(Command::AddWebhook { webhook });
    machine
}

fn counts(machine: &Machine) -> (u64, u64) {
    machine.read(|view| view.webhooks()).get("w").map(|it| (it.pending, it.failed)).unwrap()
}

fn first(machine: &Machine) -> Option<Queued> {
    machine.read(|view| view.scan(&queue("w"), None, 1)).pop()
}

fn attempt(machine: &Machine, queued: Queued, error: Option<&str>) {
    let attempt = Attempt { at: queued.due_at, status: None, error: error.map(Into::into) };
    machine.must(Command::Attempted { webhook: "w".into(), attempts: vec![(queued, attempt)] });
}

#[test]
fn a_cluster_at_the_first_version_writes_no_event() {
    let machine = Machine::new();
    machine.add_rope("Film", &machine.user("admin").id, 1);
    assert_eq!(machine.count(b"me"), 0);
}

#[test]
fn a_delivery_backs_off_for_three_days_and_a_resend_outlives_an_attempt_under_way() {
    let machine = with_webhook();
    machine.add_rope("Film", &machine.user("admin").id, 1);
    let mut times_s = Vec::new();
    while let Some(queued) = first(&machine) {
        times_s.push(queued.due_at.as_second());
        attempt(&machine, queued, Some("down"));
        // As a deposed leader would.
        attempt(&machine, queued, Some("down"));
    }
    assert_eq!(times_s[..5], [0, 1, 3, 7, 15]);
    assert_eq!((times_s.last().unwrap() / 3600, counts(&machine)), (73, (0, 1)));

    let resend =
        |at_s| Command::Resend { webhook: "w".into(), event: 1, at: Timestamp::from_second(at_s).unwrap() };
    machine.must(resend(5));
    let under_way = first(&machine).unwrap();
    machine.must(resend(6));
    attempt(&machine, under_way, None);
    assert_eq!(counts(&machine), (1, 0));
    attempt(&machine, first(&machine).unwrap(), None);
    assert_eq!((first(&machine), counts(&machine)), (None, (0, 0)));
}

#[test]
fn the_feed_is_bounded_and_what_falls_out_of_it_undelivered_is_counted() {
    let machine = with_webhook();
    let add = |count| (0..count).for_each(|_| _ = machine.add_rope("Film", &machine.user("admin").id, 1));
    add(EVENTS_MAX + 3);
    assert_eq!(counts(&machine), (EVENTS_MAX, 3));
    machine.must(Command::RemoveWebhook { id: "w".into() });
    add(EVENTS_MAX);
    assert_eq!([b"mee", b"med", b"meq"].map(|start| machine.count(start)), [EVENTS_MAX as usize, 0, 0]);
}
