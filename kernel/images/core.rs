//! The core: the supervisor alone, with the six demos that need nothing more.
#![no_std]
#![no_main]

#[unsafe(no_mangle)]
extern "C" fn zarch_main() -> ! {
    supervisor::ipl::<supervisor::Core>(&core_demos::CATALOG)
}
