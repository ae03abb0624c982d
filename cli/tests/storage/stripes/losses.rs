use std::fs;
use std::io::Read;

use reqwest::Method;
use rustix::process::Signal;
use serde_json::json;

use super::Stage;
use crate::common::{cluster, eventually, problem, until};
use crate::{flip_a_byte, repair_steps, run};

impl Stage {
    /// Puts an empty disk of the node that has `number` in service, on the device `on`.
    fn add_beside(&self, number: usize, on: usize) {
        let (path, node) = (self.devices.disk(on), self.disk(number).node);
        run(self.first(), &format!("disk add {} --node {node}", path.display()));
    }

    fn replace(&self, number: usize) {
        let (old, path) = (self.disk(number), self.devices.disk(number));
        let remove = || self.first().client(&["disk", "remove", &old.id.to_string()]).output().unwrap();
        until("the wiped disk is removed", || remove().status.success());
        run(self.first(), &format!("disk add {} --node {}", path.display(), old.node));
    }
}

#[test]
fn any_two_disks_may_be_wiped_again_and_again() {
    let Some(stage) = Stage::striped(3, 2) else { return };
    for pair in [[0, 1], [2, 5], [3, 4]] {
        pair.into_iter().for_each(|number| stage.devices.wipe(number));
        stage.assert_plays();
        until("nothing more may fail", || stage.status().may_fail.is_some_and(|it| it.devices == 0));
        until("it asks for a disk", || run(stage.first(), "status").contains("need a disk for a shard"));
        stage.assert_plays();
        pair.into_iter().for_each(|number| stage.replace(number));
        stage.await_stripes();
    }
    assert_eq!(stage.status().may_fail.map(|it| (it.devices, it.nodes)), Some((2, 1)));
}

#[test]
fn every_pair_of_disks_may_be_missing() {
    let Some(mut stage) = Stage::striped(1, 6) else { return };
    run(stage.first(), "cluster set --repair-grace-s=3600");
    for pair in (0..6).flat_map(|a| (0..a).map(move |b| [a, b])) {
        stage.servers[0].kill();
        let disks = pair.map(|number| stage.devices.reach(&stage.devices.disk(number)));
        disks.iter().for_each(|disk| fs::rename(disk, disk.with_extension("aside")).unwrap());
        disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
        stage.restart_all();
        stage.assert_plays();
        stage.servers[0].kill();
        disks.iter().for_each(|disk| fs::remove_dir_all(disk).unwrap());
        disks.iter().for_each(|disk| fs::rename(disk.with_extension("aside"), disk).unwrap());
    }
}

#[test]
fn any_node_may_be_lost() {
    let Some(mut stage) = Stage::striped(3, 2) else { return };
    for _ in 0..3 {
        stage.servers[2].kill();
        stage.await_ready();
        stage.assert_plays();
        stage.servers[2].restart();
        stage.await_stripes();
        stage.servers.rotate_left(1);
    }
    stage.servers[2].kill();
    [4, 5].into_iter().for_each(|number| stage.devices.wipe(number));
    stage.await_ready();
    [(0, 6), (2, 7)].into_iter().for_each(|(number, on)| stage.add_beside(number, on));
    until("its shards are made again", || [6, 7].iter().all(|&number| stage.disk(number).strands > 0));
    until("two devices may fail", || {
        stage.status().may_fail.is_some_and(|it| (it.devices, it.nodes) == (2, 0))
    });
    stage.assert_plays();
}

#[test]
fn a_node_that_hangs_in_the_middle_of_a_response_is_read_around() {
    let Some(mut stage) = Stage::striped(3, 2) else { return };
    run(stage.first(), "cluster set --repair-grace-s=3600");
    stage.restart_all();
    until("every disk works", || stage.settled_sizes().is_some());
    let session = stage.first().open_session(&stage.rope);
    let mut response = stage.first().anonymous(Method::GET, &session.mp4_url).send().unwrap();
    let other = stage.servers.iter().find(|server| !session.mp4_url.starts_with(&server.url)).unwrap();
    other.signal(Signal::STOP);
    let mut received = Vec::new();
    response.read_to_end(&mut received).unwrap();
    assert!(received == stage.whole, "the bytes differ");
}

#[test]
fn a_third_loss_is_a_clear_error() {
    let Some(stage) = Stage::striped(1, 6) else { return };
    (0..3).for_each(|number| stage.devices.wipe(number));
    until("it is known", || stage.first().cluster().unavailable > 0);
    let refusal = problem(stage.first().try_open_session(&json!({"rope": stage.rope.id})), 503);
    assert!(refusal.detail.contains("too few"), "{refusal:?}");
    assert!(run(stage.first(), "status --titles").contains(&stage.rope.id.to_string()));
}

#[test]
fn damage_in_the_middle_of_a_response_is_rebuilt_for_the_viewer_and_on_the_disk() {
    let Some(mut stage) = Stage::striped(1, 6) else { return };
    stage.servers[0].flags.push("--memory=192MiB".into());
    let shards: Vec<_> = (0..6).map(|number| stage.devices.files(number).remove(0)).collect();
    let sound: Vec<_> = shards.iter().map(|shard| fs::read(shard).unwrap()).collect();
    let is_mended =
        || shards.iter().zip(&sound).all(|(shard, sound)| fs::read(shard).is_ok_and(|it| it == *sound));
    for pair in shards.chunks(2) {
        stage.restart_all();
        let session = stage.first().open_session(&stage.rope);
        let mut response = stage.first().anonymous(Method::GET, &session.mp4_url).send().unwrap();
        for shard in pair {
            let mut bytes = fs::read(shard).unwrap();
            let half = bytes.len() / 2;
            bytes[half..].iter_mut().step_by(100_000).for_each(|byte| *byte = !*byte);
            std::os::unix::fs::FileExt::write_all_at(
                &fs::File::options().write(true).open(shard).unwrap(),
                &bytes,
                0,
            )
            .unwrap();
        }
        let mut received = Vec::new();
        response.read_to_end(&mut received).unwrap();
        assert!(received == stage.whole, "the bytes differ");
        // No viewer reads parity.
        run(stage.first(), "disk scrub");
        until("the shards are as they were", is_mended);
        stage.await_stripes();
    }
}

#[test]
fn more_damage_than_parity_never_gives_a_wrong_byte() {
    let Some(mut stage) = Stage::striped(1, 6) else { return };
    stage.servers[0].kill();
    for shard in (0..6).map(|number| stage.devices.files(number).remove(0)) {
        let mut bytes = fs::read(&shard).unwrap();
        let from = bytes.len() * 2 / 3;
        bytes[from..].iter_mut().step_by(100_000).for_each(|byte| *byte = !*byte);
        fs::write(shard, bytes).unwrap();
    }
    stage.restart_all();
    let session = stage.first().open_session(&stage.rope);
    let mut received = Vec::new();
    let mut response = stage.first().anonymous(Method::GET, &session.mp4_url).send().unwrap();
    assert!(response.read_to_end(&mut received).is_err());
    assert!(received.len() > stage.whole.len() / 3 && stage.whole.starts_with(&received));
}

#[test]
fn replicas_stay_until_every_shard_is_whole() {
    let Some(stage) = Stage::new(1, 6) else { return };
    let holder = (0..6).find(|&number| !stage.devices.files(number).is_empty()).unwrap();
    flip_a_byte(&stage.devices.files(holder)[0]);
    stage.stripe();
    stage.assert_plays();
    run(stage.first(), "disk scrub");
    until("the scrub is over", || (0..6).all(|number| stage.disk(number).scrubbed_at.is_some()));
    assert_eq!(stage.first().cluster().problems, [""; 0]);
}

#[test]
fn kills_during_striping_and_rebuilding_lose_nothing() {
    let Some(mut stage) = Stage::new(3, 2) else { return };
    let mut random = fastrand::Rng::with_seed(1);
    let ropes: Vec<_> = (0..3).map(|_| stage.first().upload(&super::film())).collect();
    let is_writing = |stage: &Stage, number| {
        stage.devices.files(number).iter().any(|it| !it.to_string_lossy().contains("/strands/"))
    };
    // Kills a node whenever one is seen writing, until `is_done`. Each kill may undo some work, so they are bounded.
    let mut kill_until = |stage: &mut Stage, disks: &[usize], is_done: &dyn Fn(&Stage) -> bool| {
        let mut kills = 0;
        while kills < 4 {
            let next = || {
                (disks.iter().any(|&it| is_writing(stage, it)).then_some(true))
                    .or_else(|| is_done(stage).then_some(false))
            };
            if !eventually("a shard is written, or all are", next) {
                break;
            }
            stage.servers[random.usize(..3)].restart();
            stage.await_ready();
            kills += 1;
        }
        assert!(kills > 0);
        until("all is done", || is_done(stage));
    };
    run(stage.first(), "cluster set --parity=4+2 --stripe-after-s=0 --repair-grace-s=30");
    let are_striped = |stage: &Stage| ropes.iter().all(|rope| stage.parity(rope).is_some());
    kill_until(&mut stage, &[0, 1, 2, 3, 4, 5], &are_striped);
    stage.await_stripes();

    stage.devices.wipe(3);
    stage.replace(3);
    let is_rebuilt = |stage: &Stage| cluster::view(stage.first()).is_some_and(|it| it.under_replicated == 0);
    kill_until(&mut stage, &[3], &is_rebuilt);
    stage.await_stripes();
    assert!(stage.servers.iter().map(repair_steps).sum::<u64>() > 0);
    [0, 5].into_iter().for_each(|number| stage.devices.wipe(number));
    for rope in ropes {
        let served = stage.first().download(&rope);
        assert!(crate::media::frames(&served) == crate::media::frames(&super::film()));
    }
}
