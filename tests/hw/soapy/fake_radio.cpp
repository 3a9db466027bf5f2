// A SoapySDR module for tests: driver=fake,dir=FOLDER. It talks to the test through that folder.
//
//   rx       if present, a file or FIFO of CF32 to receive; otherwise a tone, made in real time
//   log      a line for each call: monotonic time, name, value
//   tx       each write: time (double), count (uint64), CF32 samples
//   NAME     a fault for the call of that name: "hang" (until the file goes), "freeze" (for ever),
//            "throw", "ignore" or a number to return; after "once " if the file is to be used up.
//            A read also takes "skip" (lose samples without a word) and "abrupt".
//   unplugged   every call fails while this exists
//
// Like real drivers it takes any value without checking it.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <fcntl.h>
#include <poll.h>
#include <time.h>
#include <unistd.h>

#include <atomic>
#include <complex>
#include <cstdio>
#include <cstring>
#include <stdexcept>

using Sample = std::complex<float>;
using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::Stream;
using std::string;

static double now()
{
    timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

class Fake : public SoapySDR::Device
{
    const Kwargs args;
    const string dir;
    std::atomic<double> gain{30};
    double rate = 1e6, frequency = 1e8, started = 0;
    long long position = 0;
    int rx = -1;
    string partial;
    std::vector<Sample> tone;

    double option(const string &key, double otherwise) const
    {
        return args.count(key) ? std::stod(args.at(key)) : otherwise;
    }

    void append(const string &name, const string &bytes) const
    {
        const int file = open((dir + name).c_str(), O_WRONLY | O_APPEND | O_CREAT, 0600);
        if (write(file, bytes.data(), bytes.size()) < 0) perror("fake");
        close(file);
    }

    void log(const string &name, const string &value = "0") const
    {
        append("log", std::to_string(now()) + " " + name + " " + value + "\n");
    }

    // Act out the call's fault. Returns "" if the call is to go on as usual.
    string fault(const string &call) const
    {
        for (bool logged = false;; logged = true) {
            if (access((dir + "unplugged").c_str(), F_OK) == 0) throw std::runtime_error("no device");
            char text[32] = "";
            const int file = open((dir + call).c_str(), O_RDONLY);
            if (file < 0) return "";
            const bool got = read(file, text, sizeof text - 1) > 0;
            close(file);
            string word = got ? text : "";
            if (word.rfind("once ", 0) == 0) {
                word.erase(0, 5);
                unlink((dir + call).c_str());
            }
            if (word == "throw") throw std::runtime_error("injected fault in " + call);
            if (word == "freeze") log("hung", call);
            while (word == "freeze") pause();
            if (word != "hang") return word;
            if (!logged) log("hung", call);
            usleep(5000);
        }
    }

    int readFile(char *out, size_t count, long timeoutUs)
    {
        pollfd waiting{rx, POLLIN, 0};
        poll(&waiting, 1, timeoutUs / 1000);
        size_t have = partial.copy(out, partial.size());
        have += std::max<ssize_t>(read(rx, out + have, count * sizeof(Sample) - have), 0);
        partial.assign(out + have - have % sizeof(Sample), have % sizeof(Sample));
        return have / sizeof(Sample);
    }

    int readTone(Sample *out, size_t count, long timeoutUs)
    {
        // `pace` is the true rate over the stated one; 0 is as fast as possible.
        if (const double pace = option("pace", 1)) {
            const double wait = started + (position + count) / (rate * pace) - now();
            if (wait > 0) usleep(std::min<double>(wait * 1e6, timeoutUs));
            const double ready = (now() - started) * rate * pace - position;
            count = std::min<double>(count, std::max(ready, 0.0));
        }
        for (size_t done = 0; done < count;) {
            const size_t at = (position + done) % tone.size();
            const size_t run = std::min(count - done, tone.size() - at);
            std::memcpy(out + done, &tone[at], run * sizeof(Sample));
            done += run;
        }
        return count;
    }

public:
    explicit Fake(const Kwargs &args) : args(args), dir(args.at("dir") + "/")
    {
        fault("make");
        log("make");
    }

    ~Fake() override { log("unmake"); }

    size_t getNumChannels(int direction) const override
    {
        return direction == SOAPY_SDR_RX ? 2 : option("transmitters", 1);
    }

    std::vector<string> listAntennas(int, size_t) const override { return {"TX/RX", "RX2"}; }
    void setAntenna(int, size_t, const string &name) override { log("antenna", name); }
    void setBandwidth(int, size_t, double hz) override { log("bandwidth", std::to_string(hz)); }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t, bool automatic) override { log("agc", automatic ? "1" : "0"); }
    Range getGainRange(int, size_t) const override { return {0, option("max_gain", 40)}; }
    double getGain(int, size_t) const override { return gain + option("gain_error", 0); }

    void setGain(int, size_t, double db) override
    {
        if (fault("gain") == "") log("gain", std::to_string(gain = db));
    }

    SoapySDR::RangeList getSampleRateRange(int, size_t) const override
    {
        return {Range(5e4, 5e4), Range(1e5, 1e8)};
    }

    double getSampleRate(int, size_t) const override { return rate; }
    void setSampleRate(int, size_t, double hz) override { rate = option("only_rate", hz); }
    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {Range(1e6, 6e9)}; }
    double getFrequency(int, size_t) const override { return frequency; }

    void setFrequency(int, size_t, double hz, const Kwargs &) override
    {
        if (fault("frequency") == "") log("frequency", std::to_string(frequency = hz));
    }

    SoapySDR::ArgInfoList getStreamArgsInfo(int, size_t) const override
    {
        SoapySDR::ArgInfo info;
        info.key = "bufflen";
        info.units = option("like_rtl", 0) ? "bytes" : "samples";
        return {info};
    }

    Stream *setupStream(int, const string &format, const std::vector<size_t> &channels,
                        const Kwargs &streamArgs) override
    {
        fault("setup");
        log("setup", format + ":" + std::to_string(channels.at(0)));
        for (const auto &pair : streamArgs) log(pair.first, pair.second);
        return reinterpret_cast<Stream *>(this);
    }

    size_t getStreamMTU(Stream *) const override { return option("mtu", 1024); }

    int activateStream(Stream *, int, long long, size_t) override
    {
        const string word = fault("activate");
        if (word != "") return std::stoi(word);
        if (rx < 0) rx = open((dir + "rx").c_str(), O_RDWR | O_NONBLOCK);
        // A FIFO is the air: what came before now was never received.
        for (char old[4096]; rx >= 0 && lseek(rx, 0, SEEK_CUR) < 0 && read(rx, old, 4096) > 0;) {}
        partial.clear();
        // A tone on the air at `tone_hz`, and the radio's own DC. Its period divides the table's.
        tone.resize(10000);
        const double turns = (option("tone_hz", frequency + rate / 10) - frequency) / rate;
        for (size_t n = 0; n < tone.size(); n++)
            tone[n] = std::polar(option("level", 0.1), 2 * M_PI * turns * n) + option("dc", 0);
        started = now();
        position = 0;
        log("active", "1");
        return 0;
    }

    int deactivateStream(Stream *, int, long long) override
    {
        log("active", "0");
        return 0;
    }

    void closeStream(Stream *) override
    {
        if (rx >= 0) close(rx);
        rx = -1;
        fault("close");
        log("close");
    }

    int readStream(Stream *, void *const *buffers, size_t count, int &flags, long long &timeNs,
                   long timeoutUs) override
    {
        const string word = fault("read");
        if (word == "skip") position += 777;
        else if (word != "" && word != "abrupt") return std::stoi(word);
        count = std::min<size_t>(count, option("most", 1e9));
        const int got = rx >= 0 ? readFile(static_cast<char *>(buffers[0]), count, timeoutUs)
                                : readTone(static_cast<Sample *>(buffers[0]), count, timeoutUs);
        // `stamps`: 1 for exact timestamps, 2 for useless ones.
        const int stamps = option("stamps", 0);
        flags = (stamps ? SOAPY_SDR_HAS_TIME : 0) | (word == "abrupt" ? SOAPY_SDR_END_ABRUPT : 0);
        timeNs = stamps == 1 ? std::llround(position * 1e9 / rate) : rand();
        position += got;
        return got ? got : SOAPY_SDR_TIMEOUT;
    }

    int writeStream(Stream *, const void *const *buffers, size_t count, int &, long long,
                    long) override
    {
        const string word = fault("write");
        if (word != "") return std::stoi(word);
        count = std::min<size_t>(count, option("most", 1e9));
        const struct { double time; uint64_t count; } header{now(), count};
        if (option("keep", 1))
            append("tx", string(reinterpret_cast<const char *>(&header), sizeof header) +
                             string(static_cast<const char *>(buffers[0]), count * sizeof(Sample)));
        return count;
    }

    int readStreamStatus(Stream *, size_t &, int &, long long &, long) override
    {
        const string word = fault("status");
        return word == "" ? SOAPY_SDR_TIMEOUT : std::stoi(word);
    }
};

static SoapySDR::KwargsList find(const Kwargs &args)
{
    if (args.count("dir")) return {};
    return {{{"label", "Fake radio"}, {"serial", "0042"}}};
}

static SoapySDR::Device *make(const Kwargs &args) { return new Fake(args); }

static SoapySDR::Registry registration("fake", &find, &make, SOAPY_SDR_ABI_VERSION);
