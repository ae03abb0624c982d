use std::fs;
use std::process::Output;

use super::{Stage, film};
use crate::common::{BINARY, clean_command, media, until};
use crate::{flip_a_byte, run};

impl Stage {
    /// Runs a command that reads disks. Its words are split at spaces, and a digit stands for that disk.
    fn offline(&self, words: &str) -> Output {
        let path = |word: &str| word.parse().map_or(word.into(), |number| self.devices.disk(number));
        let wrapper = self.devices.wrapper();
        clean_command(&wrapper[0])
            .args(&wrapper[1..])
            .arg(BINARY)
            .args(words.split(' ').map(path))
            .output()
            .unwrap()
    }
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

#[test]
fn any_four_disks_give_the_title_back_with_no_catalog() {
    let Some(mut stage) = Stage::striped(1, 6) else { return };
    stage.servers[0].kill();
    let export = |first: usize, others: &str| {
        let out = stage.first().path(&format!("out-{first}-{}", others.len()));
        let with = others.replace(' ', " --with ");
        (stage.offline(&format!("disk export {first} {} --with {with}", out.display())), out)
    };
    for (first, others) in [(0, "1 2 3"), (5, "4 3 2"), (1, "0 4 5")] {
        let (output, out) = export(first, others);
        assert!(output.status.success(), "{}", said(&output));
        let files = fs::read_dir(out).unwrap().map(|file| file.unwrap().path());
        let files: Vec<_> = files.filter(|file| file.extension().is_some_and(|it| it == "mp4")).collect();
        assert_eq!(files.len(), 1, "{files:?}");
        assert!(media::frames(&files[0]) == media::frames(&film()));
    }
    let (output, _) = export(0, "1 2");
    assert!(!output.status.success() && said(&output).contains("3 of the 4 shards"), "{}", said(&output));

    assert!(stage.offline("disk check 4").status.success());
    flip_a_byte(&stage.devices.files(4)[0]);
    assert_eq!(stage.offline("disk check 4").status.code(), Some(1));
}

#[test]
fn a_backup_finds_a_title_that_has_since_been_striped_or_changed_its_code() {
    let Some(mut stage) = Stage::new(1, 6) else { return };
    let (backup, data) = (stage.first().path("backup"), stage.first().data());
    for (code, tenths) in [("4+2", 15), ("3+1", 13), ("off", 20)] {
        run(stage.first(), &format!("backup {}", backup.display()));
        let set = format!("cluster set --parity={code} --stripe-after-s=0");
        run(stage.first(), &set);
        let has_code = |stage: &Stage| {
            stage.parity(&stage.rope).as_deref().unwrap_or("off") == code
                && stage.stored_tenths() == Some(tenths)
        };
        until("it has the code", || has_code(&stage));
        stage.servers[0].kill();
        fs::remove_dir_all(&data).unwrap();
        let restored = stage.offline(&format!("restore {} --data {}", backup.display(), data.display()));
        assert!(restored.status.success(), "{}", said(&restored));
        stage.restart_all();
        run(stage.first(), &set);
        until("it is found", || has_code(&stage));
        stage.assert_plays();
    }
}
