//! A thread that has a name, and a function to stop in.

fn doubled(number: u32) -> u32 {
    let result = number * 2;
    result + 1
}

fn main() {
    let thread = std::thread::Builder::new().name("doubler".into()).spawn(|| doubled(20));
    println!("it is {}", thread.unwrap().join().unwrap());
}
