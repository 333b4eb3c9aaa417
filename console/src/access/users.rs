//! The file of those who may log in: a line of `NAME:ROLE:HASH` for each.

use std::collections::HashMap;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::{fmt, fs};

use argon2::password_hash::{PasswordHashString, SaltString};
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use ring::rand::{self, SystemRandom};
use tempfile::NamedTempFile;

use crate::Error;

const SHORTEST_PASSWORD: usize = 8;
const LONGEST_NAME: usize = 64;

/// What a user may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// See everything.
    View,
    /// Also change rules.
    Edit,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Edit { "edit" } else { "view" })
    }
}

pub(super) struct Users(HashMap<String, (Role, PasswordHashString)>);

impl Users {
    /// An error names the line and never quotes it, since it may hold a password.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut users = HashMap::new();
        let lines = lines(text).map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
            let wrong = |cause: &str| format!("line {number}: {cause}");
            let [name, role, hash] = line.splitn(3, ':').collect::<Vec<_>>()[..] else {
                return Err(wrong("a user is written NAME:ROLE:HASH"));
            };
            check_name(name).map_err(|cause| wrong(&cause))?;
            let role = [Role::View, Role::Edit].into_iter().find(|known| known.to_string() == role);
            let role = role.ok_or_else(|| wrong("the role must be view or edit"))?;
            let hash =
                PasswordHashString::new(hash).ok().filter(|it| it.algorithm().as_str().starts_with("argon2"));
            let hash =
                hash.ok_or_else(|| wrong("the hash is not Argon2's; `sluicegate console-user` makes one"))?;
            if users.insert(name.to_owned(), (role, hash)).is_some() {
                return Err(wrong("an earlier line has this name"));
            }
        }
        Ok(Self(users))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes tens of milliseconds, for a name that nobody has too.
    pub(super) fn verify(&self, name: &str, password: &[u8]) -> Option<Role> {
        let (role, hash) = self.0.get(name).or_else(|| self.0.values().next())?;
        let is_right = Argon2::default().verify_password(password, &hash.password_hash()).is_ok();
        (is_right && self.0.contains_key(name)).then_some(*role)
    }
}

/// Some editors begin a file with a byte order mark, which is no part of the first name.
fn lines(text: &str) -> std::str::Lines<'_> {
    text.trim_start_matches('\u{feff}').lines()
}

fn check_name(name: &str) -> Result<(), String> {
    let is_valid = (1..=LONGEST_NAME).contains(&name.len())
        && name.chars().all(|c| c.is_alphanumeric() || "._-@".contains(c));
    is_valid
        .then_some(())
        .ok_or_else(|| format!("a user's name is 1 to {LONGEST_NAME} letters, digits, or any of . _ - @"))
}

/// Adds a user to the file, or replaces the one of this name. Other lines stay as they are.
pub fn set_user(path: &Path, name: &str, role: Role, password: &str) -> Result<(), Error> {
    check_name(name)?;
    if password.chars().count() < SHORTEST_PASSWORD {
        return Err(format!("a password has at least {SHORTEST_PASSWORD} characters").into());
    }
    let salt: [u8; 16] =
        rand::generate(&SystemRandom::new()).map_err(|_| "the system gives no random numbers")?.expose();
    let hash = SaltString::encode_b64(&salt)
        .and_then(|salt| Ok(Argon2::default().hash_password(password.as_bytes(), &salt)?.to_string()))
        .map_err(|error| error.to_string())?;
    let write = || -> Result<(), Error> {
        let text = fs::read_to_string(path)
            .or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(String::new()) } else { Err(it) })?;
        Users::parse(&text)?;
        let others = lines(&text).filter(|line| line.trim().split(':').next() != Some(name));
        let text: String =
            others.chain([&*format!("{name}:{role}:{hash}")]).flat_map(|line| [line, "\n"]).collect();
        // A console would go on with its last good users, and so with the old password.
        Users::parse(&text)?;
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        // Only its owner can read a new temporary file.
        let mut file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        file.write_all(text.as_bytes())?;
        if let Ok(old) = fs::metadata(&path) {
            #[cfg(unix)]
            keep_owner(file.as_file(), &old)?;
            file.as_file().set_permissions(old.permissions())?;
        }
        file.as_file().sync_all()?;
        Ok(file.persist(path).map(drop)?)
    };
    write().map_err(|error| format!("{}: {error}", path.display()).into())
}

/// Or a change by root would leave a file that the console's own account cannot read.
#[cfg(unix)]
fn keep_owner(file: &fs::File, old: &fs::Metadata) -> Result<(), Error> {
    use std::os::unix::fs::{MetadataExt, fchown};
    let new = file.metadata()?;
    if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
        fchown(file, Some(old.uid()), Some(old.gid()))
            .map_err(|error| format!("its owner and group cannot be kept: {error}"))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_replaced_after_a_byte_order_mark() {
        let file = NamedTempFile::new().unwrap().into_temp_path();
        set_user(&file, "ann", Role::View, "the first one").unwrap();
        fs::write(&file, format!("\u{feff}{}", fs::read_to_string(&file).unwrap())).unwrap();
        set_user(&file, "ann", Role::Edit, "the second one").unwrap();
        let users = Users::parse(&fs::read_to_string(&file).unwrap()).unwrap();
        assert_eq!(users.verify("ann", b"the second one"), Some(Role::Edit));
    }

    #[test]
    #[cfg(unix)]
    fn the_file_keeps_its_owner() {
        use std::os::unix::fs::{MetadataExt, chown};
        let file = NamedTempFile::new().unwrap().into_temp_path();
        // Only root can give a file away.
        let _ = chown(&file, Some(1234), Some(5678));
        let owner = || fs::metadata(&file).map(|it| (it.uid(), it.gid(), it.mode())).unwrap();
        let before = owner();
        set_user(&file, "ann", Role::View, "the first one").unwrap();
        assert_eq!(owner(), before);
    }
}
