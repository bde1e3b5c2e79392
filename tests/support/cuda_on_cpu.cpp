// Runs one launch of an unmodified CUDA kernel on the CPU, a warp at a time. Its lanes take
// turns on stacks of their own, and change over at each shuffle.
//
// Usage: PROGRAM NAME BLOCKS THREADS. Each argument comes on standard input as two 64-bit numbers
// (is it an array; its size in bytes) and its bytes. The arrays go back on standard output. Each
// has a heap block of exactly its size, so that the address sanitizer sees any overrun.
// The includer defines KERNEL_FILE and INSTANCES.
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <string>
#include <tuple>
#include <ucontext.h>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define UNWATCHED __attribute__((noinline, no_sanitize("address", "undefined")))

struct Index { unsigned x; } threadIdx, blockIdx;

void require(bool condition, const char* fault) {
    if (!condition) { std::fputs(fault, stderr); std::exit(2); }
}

struct Lane { void* resume[5]; double offers[2]; long shuffles; bool ended; } lanes[33];
int running = 32;  // which stands for the launch itself
std::function<void()> body;

UNWATCHED void jump(int lane) { __builtin_longjmp(lanes[lane].resume, 1); }

UNWATCHED void change_to(int lane, ucontext_t* fresh = nullptr) {
    if (__builtin_setjmp(lanes[running].resume)) return;
    running = lane, threadIdx.x = threadIdx.x / 32 * 32 + lane % 32;
    if (fresh) setcontext(fresh);
    jump(lane);
}

void serve() {
    for (change_to(32);; change_to(running + 1)) {
        body();
        lanes[running].ended = true;
    }
}

void start_lanes() {
    alignas(64) static char stacks[32][1 << 18];
    for (int lane = 0; lane < 32; ++lane) {
        static ucontext_t context;
        getcontext(&context);
        context.uc_stack = {.ss_sp = stacks[lane], .ss_size = sizeof stacks[lane]};
        makecontext(&context, serve, 0);
        change_to(lane, &context);
    }
}

void run_warp() {
    for (Lane& lane : lanes) lane.shuffles = lane.ended = 0;
    for (int ended = 0; !ended; require(ended % 32 == 0, "some lanes miss a shuffle")) {
        change_to(0);
        for (const Lane& lane : lanes) ended += lane.ended;
    }
}

// Once every lane has made its offer: which of the two it is.
int offered(double value) {
    const int which = lanes[running].shuffles++ % 2;
    lanes[running].offers[which] = value;
    change_to(running + 1);
    return which;
}

template <typename T>
T __shfl_sync(unsigned, T value, int from) {
    const int which = offered(value);
    return T(lanes[from].offers[which]);
}

bool __any_sync(unsigned, bool value) {
    const int which = offered(value);
    for (int lane = 0; lane < 32; ++lane) value |= lanes[lane].offers[which] != 0;
    return value;
}

int __dp4a(int a, int b, int sum) {
    for (int k = 0; k < 32; k += 8) sum += std::int8_t(a >> k) * std::int8_t(b >> k);
    return sum;
}

unsigned __byte_perm(unsigned low, unsigned high, unsigned picks) {
    const std::uint64_t bytes = std::uint64_t(high) << 32 | low;
    unsigned result = 0;
    for (int k = 0; k < 4; ++k) result |= unsigned(bytes >> 8 * (picks >> 4 * k & 7) & 255) << 8 * k;
    return result;
}

#include KERNEL_FILE

struct Argument { std::int64_t is_array, size; std::unique_ptr<char[]> bytes; };
std::vector<Argument> arguments;

template <typename T>
T take(std::size_t& next) {
    const Argument& argument = arguments[next++];
    require(argument.is_array == std::is_pointer_v<T>, "an array and a scalar are mixed up");
    if constexpr (std::is_pointer_v<T>) {
        return reinterpret_cast<T>(argument.bytes.get());
    } else {
        require(argument.size == sizeof(T), "a scalar has the wrong type");
        T value;
        std::memcpy(&value, argument.bytes.get(), sizeof(T));
        return value;
    }
}

template <typename... Parameters>
void launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads) {
    require(arguments.size() == sizeof...(Parameters), "wrong number of arguments");
    std::size_t next = 0;
    const std::tuple<Parameters...> values{take<Parameters>(next)...};
    body = [=] { std::apply(kernel, values); };
    start_lanes();
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        for (unsigned first = 0; first < threads; first += 32) {
            threadIdx.x = first;
            run_warp();
        }
    }
}

int main(int, char** words) {
    for (std::int64_t head[2]; std::fread(head, sizeof head, 1, stdin);) {
        arguments.push_back({head[0], head[1], std::make_unique<char[]>(head[1])});
        require(std::fread(arguments.back().bytes.get(), head[1], 1, stdin), "short input");
    }
    const std::string name = words[1];
#define INSTANCE(...) \
    if (name == #__VA_ARGS__) launch(__VA_ARGS__, std::atoi(words[2]), std::atoi(words[3]));
    INSTANCES
    require(bool(body), "no such kernel");
    for (const Argument& argument : arguments) {
        if (argument.is_array) std::fwrite(argument.bytes.get(), argument.size, 1, stdout);
    }
}
