//! Gives Linux's calls for files and signals bad addresses, and checks the answers. It has no folder.
//!
//! It then sends itself a signal that ends it.
#![no_std]
#![no_main]

#[path = "linux/kit.rs"]
mod kit;

use kit::*;

const HERE: usize = -100isize as usize;

/// Each of these calls has one address that is `bad`.
fn bad_addresses(bad: usize, [file, folder, zero, name, reader, writer]: [usize; 6]) {
    let mut words = [0usize; 18];
    let good = address(&mut words);
    let path = text(c"/tmp/file");
    let calls: &[(usize, &[usize])] = &[
        (3, &[zero, bad, 1]), // read
        (3, &[name, bad, 1]),
        (3, &[reader, bad, 1]),
        (4, &[file, bad, 1]), // write
        (4, &[name, bad, 1]),
        (4, &[writer, bad, 1]),
        (5, &[bad]),        // open
        (10, &[bad]),       // unlink
        (12, &[bad]),       // chdir
        (15, &[bad]),       // chmod
        (33, &[bad]),       // access
        (38, &[bad, path]), // rename
        (38, &[path, bad]),
        (39, &[bad]),               // mkdir
        (42, &[bad]),               // pipe
        (43, &[bad]),               // times
        (54, &[file, 0x541B, bad]), // ioctl
        (54, &[0, 0x541B, bad]),
        (54, &[1, 0x5413, bad]),
        (54, &[file, 0x5421, bad]),
        (55, &[file, 5, bad]), // fcntl
        (75, &[7, bad]),       // setrlimit
        (77, &[0, bad]),       // getrusage
        (85, &[bad]),          // readlink
        (92, &[bad]),          // truncate
        (99, &[bad, good]),    // statfs
        (99, &[path, bad]),
        (104, &[0, bad]), // setitimer
        (104, &[0, good, bad]),
        (106, &[bad, good]), // stat
        (106, &[path, bad]),
        (116, &[bad]),    // sysinfo
        (122, &[bad]),    // uname
        (142, &[1, bad]), // select
        (142, &[0, 0, 0, 0, bad]),
        (145, &[file, bad, 1]), // readv
        (168, &[bad, 1]),       // poll
        (172, &[15, bad]),      // prctl
        (172, &[16, bad]),
        (175, &[0, bad]),       // rt_sigprocmask
        (176, &[bad]),          // rt_sigpending
        (180, &[file, bad, 1]), // pread64
        (183, &[bad, 99]),      // getcwd
        (186, &[bad]),          // sigaltstack
        (186, &[0, bad]),
        (220, &[folder, bad, 99]),         // getdents64
        (238, &[bad, 4, 0, 0, good]),      // futex
        (291, &[HERE, bad, 0, 0, 0x1000]), // fchownat
        (301, &[0, 0, 0, 0, 0, bad]),      // pselect6
        (302, &[0, 0, bad]),               // ppoll
        (302, &[0, 0, 0, bad]),
        (305, &[0, bad, good]), // get_robust_list
        (305, &[0, good, bad]),
        (315, &[HERE, path, bad]), // utimensat
    ];
    for &(number, arguments) in calls {
        require(linux(number, arguments) == EFAULT);
    }
}

/// Each of these calls is given a descriptor that is closed.
fn bad_descriptors() {
    for number in [19, 41, 54, 55, 93, 94, 100, 108, 118, 133, 143, 220, 253, 314, 326] {
        require(linux(number, &[99, 1]) == EBADF);
    }
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    require(linux(8, &[text(c"here"), 0o600]) < 0); // creat
    let paths = [c"/tmp/file", c"/dev/zero", c"/proc/self/task/1/comm"];
    let [file, zero, name] = paths.map(|path| linux(5, &[text(path), 0o102, 0o600]) as usize);
    let folder = linux(5, &[text(c"/tmp")]) as usize;
    let mut ends = [0u32; 2];
    require(linux(42, &[address(&mut ends)]) == 0); // pipe
    let [reader, writer] = ends.map(|end| end as usize);
    require([file, writer].iter().all(|&it| linux(4, &[it, text(c"x"), 1]) == 1)); // write
    for bad in [0x1230, 1 << 40] {
        bad_addresses(bad, [file, folder, zero, name, reader, writer]);
    }
    bad_descriptors();
    linux(37, &[1, 15]); // kill
    exit_group(0)
}
