// A thread that throws an exception which nothing catches.
#include <stdexcept>
#include <thread>

namespace shapes {
struct Square {
    int side;
    int area() const {
        if (side < 0) throw std::domain_error("no such square");
        return side * side;
    }
};
}

int main() {
    std::thread([] { return shapes::Square{3}.area() + shapes::Square{-1}.area(); }).join();
}
