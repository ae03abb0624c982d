use super::*;

/// The first chunk of a message, or all of it.
fn chunk(id: u8, kind: u8, time_ms: u32, length: usize, data: &[u8]) -> Vec<u8> {
    let (time, length) = (time_ms.min(0xff_ffff).to_be_bytes(), (length as u32).to_be_bytes());
    let long = if time_ms >= 0xff_ffff { &time_ms.to_be_bytes()[..] } else { &[] };
    [&[id], &time[1..], &length[1..], &[kind, 1, 0, 0, 0], long, data].concat()
}

fn command(name: &str, argument: &str) -> Vec<u8> {
    let data = amf::write(&[Text(name.into()), Number(1.0), Null, Text(argument.into())]);
    chunk(3, COMMAND, 0, data.len(), &data)
}

/// What follows the handshake. It arrives a byte at a time, and every key is accepted.
fn steps(parts: &[&[u8]]) -> Result<Vec<Step>, Error> {
    let (mut connection, mut steps) = (Connection::default(), Vec::new());
    for byte in [VERSION].into_iter().chain([0; 2 * HANDSHAKE_BYTES]).chain(parts.concat()) {
        connection.push(&[byte]);
        while let Some(step) = connection.step()? {
            if let Step::Publish(_) = step {
                connection.accept();
            }
            steps.push(step);
        }
    }
    Ok(steps)
}

#[test]
fn interleaved_messages_are_put_together_with_their_times() {
    const LONG_MS: u32 = 0x100_0000;
    for repeated in [&LONG_MS.to_be_bytes()[..], &[]] {
        let found = steps(&[
            &command("publish", "live/key?x=1"),
            &chunk(6, flv::VIDEO, LONG_MS, 200, &[7; 128]),
            &chunk(4, flv::AUDIO, 20, 1, &[1]),
            &[&[0xc6], repeated, &[7; 72]].concat(),
            &[0x84, 0, 0, 5, 2],
            &[0xc4, 3],
            &command("deleteStream", ""),
        ]);
        let tags = [(8, 20, &[1][..]), (9, LONG_MS, &[7; 200]), (8, 25, &[2]), (8, 30, &[3])];
        let mut tags = tags.map(|(kind, time_ms, data)| flv::tag(kind, time_ms, data));
        tags[0].splice(..0, flv::HEADER.iter().copied());
        let expected =
            [Step::Publish("key".into())].into_iter().chain(tags.map(Step::Media)).chain([Step::End]);
        assert_eq!(found, Ok(expected.collect()));
    }
}

#[test]
fn what_would_take_much_memory_or_stack_is_refused_by_its_header() {
    let (publish, nested) = (command("publish", "key"), [10, 0, 0, 0, 1].repeat(25));
    let large = |id| chunk(id, flv::VIDEO, 0, 7 << 20, &[0; 128]);
    for (bytes, reason) in [
        (large(6), "may have 64 KiB"),
        ([publish.clone(), chunk(6, flv::VIDEO, 0, 9 << 20, &[])].concat(), "may have 8192 KiB"),
        ([publish.clone(), large(6), large(7)].concat(), "too many large"),
        ([publish, large(6), chunk(6, flv::VIDEO, 0, 1, &[0])].concat(), "before the last"),
        ((2..60).flat_map(|id| chunk(id, 18, 0, 0, &[])).collect(), "chunk streams"),
        (chunk(3, COMMAND, 0, nested.len(), &nested), "AMF0"),
        (chunk(2, SET_CHUNK_SIZE, 0, 4, &[0; 4]), "chunk size"),
        (command("connect", "").repeat(40), "does not ask"),
        (command("play", "key"), "only records"),
    ] {
        let found = steps(&[&bytes]);
        assert!(found.as_ref().is_err_and(|it| it.0.contains(reason)), "{reason}: {found:?}");
    }
}
