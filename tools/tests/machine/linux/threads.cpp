// An ordinary C++ program, with threads and exceptions.
#include <future>
#include <iostream>
#include <stdexcept>
#include <thread>

int main()
{
    long sum = 0;
    std::thread adder([&] { sum += 42; });
    adder.join();
    auto failing = std::async(std::launch::async, [] { throw std::runtime_error("from a thread"); });
    try {
        failing.get();
    } catch (const std::exception &error) {
        std::cout << sum << ", caught " << error.what() << std::endl;
    }
}
