//! Checks of the two things in fjall's files that fjall itself takes on trust. Damage to either
//! would bring back old values without a word.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;

use xxhash_rust::xxh3::xxh3_128;

const BATCH_START: u8 = 1;
const BATCH_ITEM: u8 = 2;
const BATCH_END: u8 = 3;
const END_MAGIC: &[u8] = b"FJL\x03";

/// Checks the engine's folder, before the engine opens it.
pub(super) fn audit(db: &Path) -> io::Result<()> {
    let name = |path: &Path, cause: io::Error| match cause.raw_os_error() {
        Some(_) => cause,
        None => io::Error::other(format!("{}: {cause}", path.display())),
    };
    for keyspace in fs::read_dir(db.join("keyspaces"))? {
        let path = keyspace?.path();
        if path.is_dir() {
            check_table_list(&path).map_err(|cause| name(&path, cause))?;
        }
    }
    for entry in fs::read_dir(db)? {
        let path = entry?.path();
        if path.extension().is_some_and(|ending| ending == "jnl") {
            match check_batch_order(&mut BufReader::new(File::open(&path)?)) {
                // The watermark tells whether it ends too soon.
                Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => {}
                result => result.map_err(|cause| name(&path, cause))?,
            }
        }
    }
    Ok(())
}

/// The file `current` names the list of a keyspace's tables, and has its checksum.
fn check_table_list(keyspace: &Path) -> io::Result<()> {
    let mut current = File::open(keyspace.join("current"))?;
    let number = u64::from_le_bytes(take(&mut current)?);
    let checksum = u128::from_le_bytes(take(&mut current)?);
    if xxh3_128(&fs::read(keyspace.join(format!("v{number}")))?) != checksum {
        return Err(io::Error::other("its list of tables fails its check"));
    }
    Ok(())
}

/// A batch's sequence number decides which of a key's values is the newest, and lies outside the
/// batch's checksum. Reads as far as the journal has whole batches.
fn check_batch_order(journal: &mut BufReader<File>) -> io::Result<()> {
    let (mut previous, mut sequence) = (None, None);
    loop {
        match take(journal)? {
            [BATCH_START] => {
                let _item_count: [u8; 4] = take(journal)?;
                sequence = Some(i64::from_le_bytes(take(journal)?));
            }
            [BATCH_ITEM] => {
                let _kind_compression_and_keyspace: [u8; 10] = take(journal)?;
                let key_length = u16::from_le_bytes(take(journal)?);
                let _value_length: [u8; 4] = take(journal)?;
                let stored_length = u32::from_le_bytes(take(journal)?);
                journal.seek_relative(i64::from(key_length) + i64::from(stored_length))?;
            }
            [BATCH_END] if take::<12>(journal)?.ends_with(END_MAGIC) => {
                if sequence <= previous.or(Some(-1)) {
                    return Err(io::Error::other("its batches are out of order"));
                }
                previous = sequence;
            }
            _ => return Ok(()),
        }
    }
}

fn take<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}
