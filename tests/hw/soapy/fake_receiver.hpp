// The fake radio's receiving side. Its options:
//
//   tone_hz, level, dc   what is on the air when there is no file `rx`
//   air_rate, air_hz     the rate and centre of `rx`, if they are not the radio's own
//   pace        the true rate over the stated one; 0 is as fast as possible
//   rx_buffer   samples reach the host only in whole buffers of this many
//   fills       a read goes on into the next buffer
//   waits       a read ignores its timeout
//   stamps      1 for exact timestamps, 2 for useless ones, 3 for buffers counted in bytes
#pragma once
#include "fake_world.hpp"

#include <poll.h>

#include <cstring>
#include <vector>

class Receiver
{
    const World &world;
    double rate = 0, started = 0;
    long long made = 0;
    int file = -1;
    string partial;
    std::vector<Sample> tone, held;
    size_t taken = 0, repeats = 1;
    std::complex<double> mixer = 1, turn = 1;

    size_t readFile(char *out, size_t count, double timeout)
    {
        pollfd waiting{file, POLLIN, 0};
        poll(&waiting, 1, std::ceil(timeout * 1e3));
        size_t have = partial.copy(out, partial.size());
        have += std::max<ssize_t>(::read(file, out + have, count * sizeof(Sample) - have), 0);
        partial.assign(out + have - have % sizeof(Sample), have % sizeof(Sample));
        return have / sizeof(Sample);
    }

    size_t readTone(Sample *out, size_t count, double timeout)
    {
        if (const double pace = world.option("pace", 1)) {
            sleepFor(std::min(started + (made + count) / (rate * pace) - now(), timeout));
            count = std::min<double>(count, std::max((now() - started) * rate * pace - made, 0.0));
        }
        for (size_t done = 0; done < count;) {
            const size_t at = (made + done) % tone.size();
            const size_t run = std::min(count - done, tone.size() - at);
            std::memcpy(out + done, &tone[at], run * sizeof(Sample));
            done += run;
        }
        return count;
    }

    size_t readAir(Sample *out, size_t count, double timeout)
    {
        count = file >= 0 ? readFile(reinterpret_cast<char *>(out), count, timeout)
                          : readTone(out, count, timeout);
        made += count;
        return count;
    }

    // Add to the buffer that is being filled. Slow air is repeated up to the radio's rate, and tuned.
    void fillBuffer(double timeout)
    {
        std::vector<Sample> air((buffer - held.size() + repeats - 1) / repeats);
        air.resize(readAir(air.data(), air.size(), timeout));
        if (repeats == 1) held.insert(held.end(), air.begin(), air.end());
        else
            for (const Sample sample : air)
                for (size_t n = 0; n < repeats; n++) held.push_back(sample * Sample(mixer *= turn));
    }

    size_t readBuffers(Sample *out, size_t count, double timeout)
    {
        const double deadline = now() + (world.option("waits") ? 1 : timeout);
        size_t done = 0;
        do {
            while (held.size() < buffer) {
                fillBuffer(std::max(deadline - now(), 0.0));
                if (held.size() < buffer && now() >= deadline) {
                    timedOut = true;
                    return done;
                }
            }
            const size_t run = std::min(count - done, buffer - taken);
            std::memcpy(out + done, &held[taken], run * sizeof(Sample));
            done += run;
            if ((taken += run) == buffer) {
                held.erase(held.begin(), held.begin() + buffer);
                taken = 0;
            }
        } while (done < count && world.option("fills"));
        return done;
    }

public:
    size_t buffer = 0;
    long long position = 0;
    bool timedOut = false;

    explicit Receiver(const World &world) : world(world) {}

    void start(double sampleRate, double frequency)
    {
        rate = sampleRate;
        if (file < 0) file = open((world.dir + "rx").c_str(), O_RDWR | O_NONBLOCK);
        // A FIFO is the air: what came before now was never received.
        for (char old[4096]; file >= 0 && lseek(file, 0, SEEK_CUR) < 0 && ::read(file, old, 4096) > 0;) {}
        partial.clear();
        held.clear();
        // A tone on the air at `tone_hz`, and the radio's own DC. Its period divides the table's.
        tone.resize(10000);
        const double turns = (world.option("tone_hz", frequency + rate / 10) - frequency) / rate;
        const double level = world.option("level", 0.1), dc = world.option("dc");
        for (size_t n = 0; n < tone.size(); n++) tone[n] = std::polar(level, 2 * M_PI * turns * n) + dc;
        repeats = file < 0 ? 1 : std::lround(rate / world.option("air_rate", rate));
        turn = std::polar(1.0, 2 * M_PI * (world.option("air_hz", frequency) - frequency) / rate);
        started = now();
        made = position = taken = 0;
    }

    void stop()
    {
        if (file >= 0) close(file);
        file = -1;
    }

    void skip(long long count)
    {
        made += count;
        position += count;
    }

    long long timeNs() const
    {
        const int stamps = world.option("stamps");
        if (stamps == 2) return rand();
        return std::llround((stamps == 3 ? 2 * position - taken : position) * 1e9 / rate);
    }

    size_t read(Sample *out, size_t count, double timeout)
    {
        count = buffer ? readBuffers(out, count, timeout) : readAir(out, count, timeout);
        position += count;
        return count;
    }
};
