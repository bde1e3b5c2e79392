// Runs one launch of an unmodified CUDA kernel on the CPU, a std::thread for each CUDA thread.
//
// Usage: PROGRAM NAME BLOCKS THREADS. Each argument comes on standard input as two 64-bit numbers
// (is it an array; its size in bytes) and its bytes. The arrays go back on standard output. Each
// has a heap block of exactly its size, so that the address sanitizer sees any overrun.
// The includer defines KERNEL_FILE and INSTANCES.
#include <barrier>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <string>
#include <thread>
#include <tuple>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

struct Index { unsigned x; };
thread_local Index threadIdx, blockIdx;

std::unique_ptr<std::barrier<>> block_barrier;

void __syncthreads() { block_barrier->arrive_and_wait(); }
int __popc(unsigned word) { return __builtin_popcount(word); }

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

void require(bool condition, const char* fault) {
    if (!condition) { std::fputs(fault, stderr); std::exit(2); }
}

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
    block_barrier = std::make_unique<std::barrier<>>(threads);
    std::vector<std::jthread> pool;
    for (unsigned thread = 0; thread < threads; ++thread) {
        pool.emplace_back([=] {
            threadIdx.x = thread;
            for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
                std::apply(kernel, values);
                __syncthreads();  // the next block reuses this one's shared memory
            }
        });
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
    require(bool(block_barrier), "no such kernel");
    for (const Argument& argument : arguments) {
        if (argument.is_array) std::fwrite(argument.bytes.get(), argument.size, 1, stdout);
    }
}
