//! The values of commands, in AMF0 (Adobe 2006).

use super::Error;

const DEPTH_MAX: u32 = 16;
const OBJECT_END: &[u8] = &[0, 0, 9];

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Value {
    Number(f64),
    Text(String),
    /// Only written. No command's object says anything that matters here.
    Object(Vec<(&'static str, Value)>),
    /// When reading, anything but a number or a text.
    Null,
}

pub(super) fn read(mut bytes: &[u8]) -> Result<Vec<Value>, Error> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        values.push(value(&mut bytes, 0).ok_or("a command is not valid AMF0")?);
    }
    Ok(values)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn short_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u16::from_be_bytes(take(bytes)?);
    bytes.split_off(..length.into())
}

fn value(bytes: &mut &[u8], depth: u32) -> Option<Value> {
    match take(bytes).filter(|_| depth < DEPTH_MAX)? {
        [0] => return Some(Value::Number(f64::from_be_bytes(take(bytes)?))),
        [2] => return Some(Value::Text(String::from_utf8_lossy(short_text(bytes)?).into())),
        [1] => drop(take::<1>(bytes)?),
        [5 | 6] => {}
        // An object, and an array with names, whose count need not be right.
        [marker @ (3 | 8)] => {
            bytes.split_off(..if marker == 8 { 4 } else { 0 })?;
            while !bytes.starts_with(OBJECT_END) {
                short_text(bytes)?;
                value(bytes, depth + 1)?;
            }
            bytes.split_off(..OBJECT_END.len())?;
        }
        [10] => (0..u32::from_be_bytes(take(bytes)?)).try_for_each(|_| value(bytes, depth + 1).map(drop))?,
        // A date, and a long text.
        [11] => drop(take::<10>(bytes)?),
        [12] => {
            let length = u32::from_be_bytes(take(bytes)?);
            bytes.split_off(..length as usize)?;
        }
        _ => return None,
    }
    Some(Value::Null)
}

/// No text has 64 KiB.
pub(super) fn write(values: &[Value]) -> Vec<u8> {
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    let one = |value: &Value| match value {
        Value::Number(number) => [&[0], &number.to_be_bytes()[..]].concat(),
        Value::Text(it) => [vec![2], text(it)].concat(),
        Value::Null => vec![5],
        Value::Object(fields) => {
            let fields = fields.iter().flat_map(|(name, it)| [text(name), write(std::slice::from_ref(it))]);
            [vec![3], fields.flatten().collect(), OBJECT_END.into()].concat()
        }
    };
    values.iter().flat_map(one).collect()
}
