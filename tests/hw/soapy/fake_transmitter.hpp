// The fake radio's transmitting side. It writes to `tx` what goes on the air, and when. Its options:
//
//   tx_buffer   samples leave the host only in whole buffers of this many
//   ring        how many of those the driver holds before a write has to wait
//   circles     transfers circle between the driver and the radio, with zeros if need be. They
//               take a buffer only at fixed times, and stopping the stream leaves the rest queued
//   pads        the end of a burst fills the last buffer with zeros, and sends it
//   transit     buffers on their way to the radio
//   delay       seconds in cables and the radio itself
//   pace        the true rate over the stated one
//   air_rate    keep only every so many samples, for a narrow signal at a high rate
//   keep        0 to write no file
#pragma once
#include "fake_world.hpp"

#include <deque>
#include <utility>
#include <vector>

class Transmitter
{
    struct Buffer
    {
        std::vector<Sample> kept;
        size_t count = 0;
        double leaves = 0;
    };

    const World &world;
    const bool circles = world.option("circles");
    double rate = 0, started = 0, free = 0;
    size_t every = 1, toSkip = 0;
    Buffer filling;
    std::deque<Buffer> ring;

    void send(Buffer buffer)
    {
        const double length = buffer.count / rate, time = now();
        underflowed |= size && free && time > free;
        buffer.leaves = std::max(time, free);
        if (circles && time > free)
            buffer.leaves = started + std::ceil((time - started) / length) * length;
        free = buffer.leaves + length;
        const double ahead = world.option("transit") * length + world.option("delay");
        const double onAir = (size ? buffer.leaves : time) + ahead;
        const struct { double time; uint64_t count; } header{onAir, buffer.kept.size()};
        if (world.option("keep", 1))
            world.append("tx", string(reinterpret_cast<const char *>(&header), sizeof header) +
                                   string(reinterpret_cast<const char *>(buffer.kept.data()),
                                          header.count * sizeof(Sample)));
        if (size) ring.push_back(buffer);
    }

    void take(const Sample *samples, size_t count)
    {
        for (; toSkip < count; toSkip += every) filling.kept.push_back(samples[toSkip]);
        toSkip -= count;
        if ((filling.count += count) >= size) send(std::exchange(filling, {}));
    }

    size_t queued()
    {
        while (!ring.empty() && ring.front().leaves <= now()) ring.pop_front();
        return ring.size();
    }

public:
    size_t size = world.option("tx_buffer");
    bool underflowed = false;

    explicit Transmitter(const World &world) : world(world) {}

    void start(double sampleRate)
    {
        rate = sampleRate * world.option("pace", 1);
        every = std::max(std::lround(sampleRate / world.option("air_rate", sampleRate)), 1L);
        started = now();
        if (free < started || circles) free = 0;
        if (!circles) return;
        for (Buffer &stale : std::exchange(ring, {})) send(stale);
        underflowed = true;
    }

    void stop() { queued(); }

    size_t write(const Sample *samples, size_t count, bool endsBurst, double timeout)
    {
        if (size) {
            const size_t most = world.option("ring", 1e9);
            if (queued() >= most) sleepFor(std::min(ring.front().leaves - now(), timeout));
            if (queued() >= most) return 0;
            endsBurst &= count <= size - filling.count;
            count = std::min(count, size - filling.count);
        }
        take(samples, count);
        if (endsBurst && world.option("pads") && filling.count)
            take(std::vector<Sample>(size).data(), size - filling.count);
        return count;
    }
};
