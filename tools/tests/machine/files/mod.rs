//! A Linux program's files, and the user's folder that `--dir` gives it.

use crate::support::{
    Outcome, Running, built, compiled, compiled_rust, compiled_with_musl, launcher, linux_test,
    musl_test, project_root, run_script, rust_test,
};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

const CALLS: &str = "tools/tests/machine/files/file_calls.c";
const TOOL: &str = "tools/tests/machine/files/tool.c";

pub fn tests() -> Vec<Trial> {
    let test = |name: &str, body: fn() -> Result<()>| linux_test(&format!("files::{name}"), body);
    vec![
        test("calls_answer_as_linux_does", || as_on_linux(&compiled(CALLS)?, &[])),
        test("calls_answer_so_in_4_mb", || as_on_linux(&compiled(CALLS)?, &["--storage", "4"])),
        musl_test("files::calls_answer_so_with_musl", || {
            as_on_linux(&compiled_with_musl(CALLS)?, &[])
        }),
        rust_test("files::with_the_standard_library_of_rust", rust),
        test("only_what_has_changed_is_touched", changes),
        test("are_saved_after_an_abend", abend),
        test("a_job_with_no_folder_has_only_tmp", no_folder),
        test("nothing_outside_the_folder_is_reached", confined),
        test("both_versions_are_kept", conflicts),
        test("two_jobs_change_one_file", two_jobs),
        test("a_read_only_folder_is_saved", read_only),
        test("a_file_with_two_names_is_not_lost", two_names),
        test("a_full_disk_damages_nothing", full_disk),
        test("a_killed_launcher_damages_nothing", killed),
        test("refusals", refusals),
        test("a_store_that_is_full_says_so", full_store),
        test("ten_thousand_names", many),
        test("are_rolled_back_with_their_job", rolled_back),
        test("cross_the_link_while_cpus_are_removed", large),
        test("at_the_console", console),
        test("under_trace_and_sweep", instruments),
    ]
}

/// A folder that has these files. A path that ends with a slash is a folder.
fn folder_of(files: &[(&str, &str)]) -> Result<TempDir> {
    let folder = tempfile::tempdir()?;
    for (path, text) in files {
        let place = folder.path().join(path);
        if path.ends_with('/') { fs::create_dir(place)? } else { fs::write(place, text)? }
    }
    Ok(folder)
}

/// All that is in `folder`, in the same form. A link's text is `->`.
fn listing(folder: &Path) -> Result<Vec<(String, String)>> {
    let mut all = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() {
            all.extend(
                listing(&entry.path())?
                    .into_iter()
                    .map(|(path, text)| (format!("{name}/{path}"), text)),
            );
            all.push((name + "/", String::new()));
        } else if entry.file_type()?.is_symlink() {
            all.push((name, "->".into()));
        } else {
            all.push((name, String::from_utf8_lossy(&fs::read(entry.path())?).into_owned()));
        }
    }
    all.sort();
    Ok(all)
}

fn has(folder: &TempDir, expected: &[(&str, &str)]) -> Result<()> {
    let found = listing(folder.path())?;
    let is_same = found.iter().map(|(path, text)| (&**path, &**text)).eq(expected.iter().copied());
    ensure!(is_same, "the folder has {found:?}");
    Ok(())
}

/// The command that has the tool carry out `words` in `folder`.
fn tool(folder: &TempDir, options: &[&str], words: &str) -> Result<Command> {
    let mut command = launcher(&["submit", &compiled(TOOL)?]);
    command.args(options).arg("--dir").arg(folder.path()).arg("--");
    command.args(words.split(' ').map(|word| word.replace('_', " ")));
    Ok(command)
}

fn as_on_linux(program: &str, options: &[&str]) -> Result<()> {
    let [here, there, build] = [(); 3].map(|()| folder_of(&[("given", "some text")]));
    let (here, there, build) = (here?, there?, build?);
    let native = build.path().join("calls");
    let mut compiler = Command::new("cc");
    compiler.arg("-w").arg(project_root().join(CALLS)).arg("-o").arg(&native);
    Outcome::of(compiler)?.is(0, &[])?;
    let expected = Command::new(native).current_dir(&there).output()?;
    ensure!(expected.status.success(), "{expected:?}");

    let found =
        launcher(&["submit", program]).args(options).arg("--dir").arg(here.path()).output()?;
    let [expected, output, errors] =
        [&expected.stdout, &found.stdout, &found.stderr].map(|it| String::from_utf8_lossy(it));
    // The text of a call is as each C library's macros leave it.
    let result = |line: &str| line.rsplit(": ").next().map(str::to_owned);
    for (expected, line) in expected.lines().zip(output.lines()) {
        ensure!(result(expected) == result(line), "Linux has\n{expected}\nand not\n{line}");
    }
    ensure!(found.status.success() && !errors.contains("VMP095I"), "{output}{errors}");
    ensure!(listing(here.path())? == listing(there.path())?, "the folders differ");
    let given = fs::metadata(here.path().join("given"))?;
    ensure!((given.mode() & 0o777, given.mtime()) == (0o751, 1_000_000_000), "{given:?}");
    Ok(())
}

fn rust() -> Result<()> {
    let folder = folder_of(&[("in.txt", "one two")])?;
    let mut command =
        launcher(&["submit", &compiled_rust("tools/tests/machine/files/folders.rs")?]);
    command.arg("--dir").arg(folder.path());
    let outcome = Outcome::of(command)?;
    outcome.is(0, &[r#"["a", "in.txt"]"#])?;
    outcome.has(0, "VMP095I")?;
    has(&folder, &[("a/", ""), ("a/out.txt", "ONE TWO"), ("in.txt", "one two")])
}

fn changes() -> Result<()> {
    let files = [
        ("read", "same"),
        ("run me", "1"),
        ("old/", ""),
        ("old/a", "a"),
        ("swap", "s"),
        ("locked", "l"),
    ];
    let folder = folder_of(&files)?;
    let status = |name| fs::metadata(folder.path().join(name));
    fs::set_permissions(folder.path().join("run me"), Permissions::from_mode(0o770))?;
    fs::set_permissions(folder.path().join("locked"), Permissions::from_mode(0o444))?;
    let before = status("read")?;
    let words = "cat read add run_me 2 mv old/a é rm old put old file mv swap s mkdir swap mv s swap/s put locked x";
    Outcome::of(tool(&folder, &[], words)?)?.is(1, &["same", "put x: Permission denied"])?;
    let after = [
        ("locked", "l"),
        ("old", "file"),
        ("read", "same"),
        ("run me", "12"),
        ("swap/", ""),
        ("swap/s", "s"),
        ("é", "a"),
    ];
    has(&folder, &after)?;
    let times = |it: fs::Metadata| (it.ino(), it.ctime(), it.ctime_nsec());
    ensure!(times(before) == times(status("read")?), "a file that was only read is touched");
    ensure!(status("run me")?.mode() & 0o777 == 0o770, "a file has lost its mode");
    Ok(())
}

fn abend() -> Result<()> {
    let folder = folder_of(&[])?;
    Outcome::of(tool(&folder, &[], "put a 1 crash put b 2")?)?.is(125, &["ABEND=0C4"])?;
    has(&folder, &[("a", "1")])
}

fn no_folder() -> Result<()> {
    let words = "put /tmp/a kept cat /tmp/a put a 1 mkdir b cat c put /dev/stdout out".split(' ');
    let mut command = launcher(&["submit", &compiled(TOOL)?, "--"]);
    command.args(words);
    let outcome = Outcome::of(command)?;
    outcome
        .is(3, &["kept", "put 1: Read-only file system", "mkdir b: Read-only", "cat c", "out"])?;
    outcome.has(1, "give it a folder with --dir")
}

fn confined() -> Result<()> {
    let outside = folder_of(&[("secret", "hidden"), ("in/", "")])?;
    let inside = outside.path().join("in");
    symlink("../secret", inside.join("link"))?;
    symlink("..", inside.join("up"))?;
    let secret = outside.path().join("secret");
    let secret = secret.to_string_lossy();
    let words = format!(
        "cat ../secret cat link cat {secret} put ../new 1 put {secret} 2 intrude put link 3 mkdir up put up/secret 4"
    );
    let mut command =
        launcher(&["submit", &compiled(TOOL)?, "--dir", &inside.to_string_lossy(), "--"]);
    command.args(words.split(' '));
    let outcome = Outcome::of(command)?;
    outcome.is(5, &["or 1 more: links", "put 1: Read-only"])?;
    outcome.has(0, "hidden")?;
    let kept = [
        ("in/", ""),
        ("in/link", "->"),
        ("in/link.J0000001", "3"),
        ("in/up", "->"),
        ("in/up.J0000001/", ""),
    ];
    has(&outside, &[&kept[..], &[("in/up.J0000001/secret", "4"), ("secret", "hidden")]].concat())
}

fn conflicts() -> Result<()> {
    let folder = folder_of(&[("both", "0"), ("gone", "0"), ("mine", "0"), ("unwanted", "0")])?;
    let mut job = Running::start(tool(
        &folder,
        &[],
        "put both job put gone job put new job rm unwanted ask",
    )?)?;
    job.expect("go on?")?;
    for name in ["both", "mine", "new", "unwanted"] {
        fs::write(folder.path().join(name), "I")?;
    }
    fs::remove_file(folder.path().join("gone"))?;
    let outcome = job.finish()?;
    outcome.is(0, &["unwanted, but that is kept"])?;
    outcome.has(2, "so the version of J0000001 is")?;
    let both =
        [("both", "I"), ("both.J0000001", "job"), ("gone", "job"), ("mine", "I"), ("new", "I")];
    has(&folder, &[&both[..], &[("new.J0000001", "job"), ("unwanted", "I")]].concat())
}

fn two_jobs() -> Result<()> {
    let folder = folder_of(&[("file", "0")])?;
    let mut first = Running::start(tool(&folder, &[], "add file 1 put alike x ask")?)?;
    first.expect("go on?")?;
    Outcome::of(tool(&folder, &[], "add file 2 put alike x")?)?.is(0, &[])?;
    first.finish()?.is(0, &["file.J0000001"])?;
    has(&folder, &[("alike", "x"), ("file", "02"), ("file.J0000001", "01")])
}

/// Root may write anywhere, so the launcher runs in a namespace where it has no such right.
fn read_only() -> Result<()> {
    let folder = folder_of(&[("in/", ""), ("in/a", "1"), ("in/b", "2")])?;
    let inner = folder.path().join("in");
    fs::set_permissions(&inner, Permissions::from_mode(0o555))?;
    let vs2mp = tool(&folder, &[], "put in/a 3 chmod 755 in rm in/b mkdir in/c chmod 555 in")?;
    let mut command = Command::new("unshare");
    command.arg("--map-user=1").arg(vs2mp.get_program()).args(vs2mp.get_args());
    command.envs(vs2mp.get_envs().filter_map(|(name, value)| Some((name, value?))));
    Outcome::of(command)?.is(0, &[])?;
    ensure!(fs::metadata(&inner)?.mode() & 0o777 == 0o555, "the folder has lost its mode");
    fs::set_permissions(&inner, Permissions::from_mode(0o755))?;
    has(&folder, &[("in/", ""), ("in/a", "3"), ("in/c/", "")])
}

/// Where the host ignores case, `a` and `A` are one file, which a renaming must not remove.
/// A hard link stands in for that here.
fn two_names() -> Result<()> {
    let folder = folder_of(&[("a", "1")])?;
    let mut job = Running::start(tool(&folder, &[], "mv a A ask")?)?;
    job.expect("go on?")?;
    fs::hard_link(folder.path().join("a"), folder.path().join("A"))?;
    job.finish()?.is(0, &[])?;
    has(&folder, &[("A", "1"), ("a", "1")])
}

/// The folder is a file system of its own, of 64K, in a namespace that ends with the command.
fn full_disk() -> Result<()> {
    let folder = folder_of(&[])?;
    let script = r#"mount -t tmpfs -o size=64k none "$1" && cd "$1" && head -c 40000 /dev/zero >big && echo 1 >a &&
        { "$0" submit "$2" --dir . -- put a 2 mv big moved; echo "status $?"; cat a; ls -A; wc -c big; }"#;
    let vs2mp = launcher(&[]);
    let mut command = Command::new("unshare");
    command
        .args(["-rm", "sh", "-c", script])
        .arg(vs2mp.get_program())
        .arg(folder.path())
        .arg(compiled(TOOL)?);
    command.envs(vs2mp.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let told = [
        "are not saved",
        "no file has been changed",
        "No space left",
        "status 3\n1\na\nbig\n40000 big",
    ];
    Outcome::of(command)?.is(0, &told)
}

fn killed() -> Result<()> {
    let folder = folder_of(&[("a", "1"), ("b", "2")])?;
    let mut job = Running::start(tool(&folder, &[], "put a 3 rm b ask")?)?;
    job.expect("go on?")?;
    drop(job);
    has(&folder, &[("a", "1"), ("b", "2")])
}

fn refusals() -> Result<()> {
    let folder = folder_of(&[])?;
    let path = folder.path().to_string_lossy();
    let program = compiled(TOOL)?;
    let run = |arguments: &[&str]| Outcome::of(launcher(arguments));
    run(&["submit", &program, "--dir", "/nonesuch"])?
        .is(126, &["/nonesuch is refused", "No such file"])?;
    run(&["submit", &built("nap")?.to_string_lossy(), "--dir", &path])?
        .is(126, &["only a Linux program"])?;
    run(&["deck", &program, &format!("{path}/deck"), "--dir", &path])?.is(3, &["has only /tmp"])?;
    let script = format!("submit '{program}' --dir '{path}'\n");
    run_script(&["--storage", "5"], script)?.is(1, &["--dir needs a machine of 8 MB"])?;

    let large = File::create(folder.path().join("large"))?;
    large.set_len(8 << 20)?;
    Outcome::of(tool(&folder, &["--storage", "8", "--paging", "0"], "ask")?)?
        .is(126, &["more storage than is left"])?;
    large.set_len(1 << 40)?;
    Outcome::of(tool(&folder, &[], "ask")?)?.is(126, &["more than 256 MB"])
}

fn full_store() -> Result<()> {
    let folder = folder_of(&[])?;
    let words = "cp /dev/zero /tmp/all rm /tmp/all put a 1";
    Outcome::of(tool(&folder, &["--storage", "8", "--paging", "0"], words)?)?
        .is(1, &["No space left"])?;
    has(&folder, &[("a", "1")])
}

fn many() -> Result<()> {
    let folder = folder_of(&[])?;
    for number in 0..10_000 {
        File::create(folder.path().join(format!("name {number}")))?;
    }
    Outcome::of(tool(&folder, &["--time", "0"], "mark")?)?.is(0, &[])?;
    let found = listing(folder.path())?;
    ensure!(
        found.len() == 10_000 && found.iter().all(|(name, text)| name == text),
        "some are not marked once"
    );
    Ok(())
}

fn rolled_back() -> Result<()> {
    const ROLLBACKS: usize = 10;
    let folder = folder_of(&[])?;
    let options = ["--fail", "remove", "--every", "0.03", "--time", "0", "--storage", "8"];
    let mut job = Running::start(tool(&folder, &options, "race")?)?;
    while String::from_utf8_lossy(&job.bytes()).matches("rolled back").count() < ROLLBACKS {
        job.send("\n".repeat(5))?;
        (0..5).try_for_each(|_| job.expect("won "))?;
    }
    let outcome = job.finish()?;
    outcome.is(0, &[])?;
    let winners: String =
        outcome.output.lines().filter_map(|line| line.strip_prefix("won ")).collect();
    let journal: String =
        winners.chars().map(|winner| winner.to_string().repeat(4999) + "\n").collect();
    let expected = [("journal".to_owned(), journal), ("winners".to_owned(), winners)];
    ensure!(listing(folder.path())? == expected, "the files and the output tell different stories");
    Ok(())
}

/// The file is larger than the machine, and than one chunk of the store.
fn large() -> Result<()> {
    let folder = folder_of(&[])?;
    let mut bytes = vec![0; 9 << 20];
    fastrand::fill(&mut bytes);
    fs::write(folder.path().join("a"), &bytes)?;
    let options = ["--fail", "remove", "--every", "0.1", "--time", "0", "--storage", "8"];
    Outcome::of(tool(&folder, &options, "cp a b")?)?.is(0, &["was removed"])?;
    ensure!(fs::read(folder.path().join("b"))? == bytes, "the copy differs");
    Ok(())
}

fn console() -> Result<()> {
    let folder = folder_of(&[("a", "0")])?;
    let submit = format!("submit '{}' --dir '{}' --", compiled(TOOL)?, folder.path().display());
    let script = format!(
        "{submit} add a 1\nwait\n{submit} add a 2 ask\nwait\nipl\n{submit} add a 3 cat a\nwait\nVERIFY\n"
    );
    run_script(&[], script)?
        .is(0, &["J0000002 has not ended, so its folder is unchanged", "TOOL: 013", "VERIFY OK"])?;
    has(&folder, &[("a", "013")])
}

fn instruments() -> Result<()> {
    let (folder, pages) = (folder_of(&[("a", "0")])?, folder_of(&[])?);
    let job = ["--dir", &folder.path().to_string_lossy(), "--", "add", "a", "1", "mv", "a", "b"];
    let mut sweep = launcher(&["sweep", "--job", &compiled(TOOL)?, "--storage", "8"]);
    sweep.args(["--function", "files::", "--fate", "gone", "--sample", "12"]).args(job);
    Outcome::of(sweep)?.is(0, &["It must leave the same 1 files"])?;
    has(&folder, &[("a", "0")])?;

    let mut trace = launcher(&["trace", &compiled(TOOL)?]);
    trace.current_dir(&pages).args(job);
    Outcome::of(trace)?.is(0, &["trace.html shows"])?;
    has(&folder, &[("b", "01")])
}
