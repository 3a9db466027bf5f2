// A SoapySDR module for tests: driver=fake,dir=FOLDER. It talks to the test through that folder.
//
//   rx       if present, a file or FIFO of CF32 to receive; otherwise a tone, made in real time
//   log      a line for each call: monotonic time, name, value
//   tx       each run of samples sent: its earliest time on the air (double), count (uint64), CF32 samples
//   NAME     a fault for the call of that name: "hang" (until the file goes), "freeze" (for ever),
//            "throw", "ignore" or a number to return; after "once " if the file is to be used up.
//            A read also takes "skip" (lose samples without a word) and "abrupt".
//   unplugged   every call fails while this exists
//
// Like real drivers it takes any value without checking it. Further device arguments give it the
// habits of real drivers; radios.py has the set for each radio. Beside those of the two sides:
//
//   key, version      what it says of its driver and firmware
//   transmitters      the number of channels
//   rates             "mhz" lists whole MHz; "clock" lists a clock that follows the rate, over N
//   only_rate         the rate used, whatever is asked
//   min_gain, max_gain, gain_error, whole_db
//   amplifier_db      an amplifier that is switched in above 23 dB, after the other stage is set
//   calibration_s, calibration_gain   the first start takes this long, and fails under this gain
//   mtu, most         the buffer length that it reports, and the most that one call moves
//   bufflen           "bytes" or "samples": that stream argument sets the buffer. With "samples",
//                     a receiver then reports a wrong length
//   rx_status, tx_status   0 if the stream has no status
//   timeouts_underflow     the status reports each read that timed out
//   one_per_process        every device is the first that this process opened
#include "fake_receiver.hpp"
#include "fake_transmitter.hpp"

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <atomic>

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::Stream;

class Fake : public SoapySDR::Device
{
    const World world;
    Receiver receiver{world};
    Transmitter transmitter{world};
    std::atomic<double> gain{30};
    double rate = 1e6, clock = 16e6, frequency = 1e8;
    size_t mtu = world.option("mtu", 1024);
    bool sends = false, calibrated = false;

public:
    Fake(const Kwargs &args, const string &dir) : world{args, dir + "/"}
    {
        world.fault("make");
        world.log("make");
    }

    ~Fake() override { world.log("unmake"); }

    string getDriverKey() const override { return world.text("key", "fake"); }
    Kwargs getHardwareInfo() const override { return {{"version", world.text("version")}}; }

    size_t getNumChannels(int direction) const override
    {
        return direction == SOAPY_SDR_RX ? 2 : world.option("transmitters", 1);
    }

    std::vector<string> listAntennas(int, size_t) const override { return {"TX/RX", "RX2"}; }
    void setAntenna(int, size_t, const string &name) override { world.log("antenna", name); }
    void setBandwidth(int, size_t, double hz) override { world.log("bandwidth", std::to_string(hz)); }
    void writeSetting(int, size_t, const string &key, const string &value) override { world.log(key, value); }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t, bool automatic) override { world.log("agc", automatic ? "1" : "0"); }
    double getGain(int, size_t) const override { return gain + world.option("gain_error"); }

    Range getGainRange(int, size_t) const override
    {
        return {world.option("min_gain"), world.option("max_gain", 40)};
    }

    void setGain(int, size_t, double db) override
    {
        if (world.fault("gain") != "") return;
        if (world.option("whole_db")) db = int(db);
        if (const double switched = world.option("amplifier_db") * ((gain > 23) - (db > 23))) {
            world.log("gain", std::to_string(db + switched));
            usleep(200);
        }
        world.log("gain", std::to_string(gain = db));
    }

    SoapySDR::RangeList getSampleRateRange(int, size_t) const override
    {
        const string kind = world.text("rates");
        if (kind == "") return {Range(5e4, 5e4), Range(1e5, 1e8)};
        SoapySDR::RangeList list;
        for (int n = 1; n <= (kind == "mhz" ? 20 : 256); n++) {
            const double hz = kind == "mhz" ? n * 1e6 : clock / n;
            list.emplace_back(hz, hz);
        }
        return list;
    }

    double getSampleRate(int, size_t) const override { return rate; }

    void setSampleRate(int, size_t, double hz) override
    {
        world.fault("rate");
        for (clock = rate = world.option("only_rate", hz); 2 * clock <= 61.44e6;) clock *= 2;
    }

    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {Range(1e6, 6e9)}; }
    double getFrequency(int, size_t) const override { return frequency; }

    void setFrequency(int, size_t, double hz, const Kwargs &) override
    {
        if (world.fault("frequency") == "") world.log("frequency", std::to_string(frequency = hz));
    }

    SoapySDR::ArgInfoList getStreamArgsInfo(int, size_t) const override
    {
        SoapySDR::ArgInfo info;
        info.key = "bufflen";
        info.units = world.text("bufflen", "samples");
        return {info};
    }

    Stream *setupStream(int direction, const string &format, const std::vector<size_t> &channels,
                        const Kwargs &streamArgs) override
    {
        world.fault("setup");
        world.log("setup", format + ":" + std::to_string(channels.at(0)));
        for (const auto &pair : streamArgs) world.log(pair.first, pair.second);
        sends = direction == SOAPY_SDR_TX;
        receiver.buffer = world.option("rx_buffer");
        if (streamArgs.count("bufflen") && world.text("bufflen") != "") {
            receiver.buffer = std::stoi(streamArgs.at("bufflen"));
            if (world.text("bufflen") == "bytes") mtu = receiver.buffer /= 2;
            else if (sends) mtu = transmitter.size = receiver.buffer;
            else mtu = 65536;
        }
        return reinterpret_cast<Stream *>(this);
    }

    size_t getStreamMTU(Stream *) const override { return mtu; }

    int activateStream(Stream *, int, long long, size_t) override
    {
        const string word = world.fault("activate");
        if (word != "") return std::stoi(word);
        if (world.option("calibration_s") && !std::exchange(calibrated, true)) {
            sleepFor(world.option("calibration_s"));
            world.log("calibrated", gain >= world.option("calibration_gain") ? "1" : "0");
        }
        if (sends) transmitter.start(rate);
        else receiver.start(rate, frequency);
        world.log("active", "1");
        return 0;
    }

    int deactivateStream(Stream *, int, long long) override
    {
        if (sends) transmitter.stop();
        world.log("active", "0");
        return 0;
    }

    void closeStream(Stream *) override
    {
        receiver.stop();
        world.fault("close");
        world.log("close");
    }

    int readStream(Stream *, void *const *buffers, size_t count, int &flags, long long &timeNs,
                   long timeoutUs) override
    {
        const string word = world.fault("read");
        if (word == "skip") receiver.skip(777);
        else if (word != "" && word != "abrupt") return std::stoi(word);
        flags = (world.option("stamps") ? SOAPY_SDR_HAS_TIME : 0) |
                (word == "abrupt" ? SOAPY_SDR_END_ABRUPT : 0);
        timeNs = receiver.timeNs();
        count = std::min<size_t>(count, world.option("most", 1e9));
        const int got = receiver.read(static_cast<Sample *>(buffers[0]), count, timeoutUs * 1e-6);
        return got ? got : SOAPY_SDR_TIMEOUT;
    }

    int writeStream(Stream *, const void *const *buffers, size_t count, int &flags, long long,
                    long timeoutUs) override
    {
        const string word = world.fault("write");
        if (word != "") return std::stoi(word);
        count = std::min<size_t>(count, world.option("most", 1e9));
        const int taken = transmitter.write(static_cast<const Sample *>(buffers[0]), count,
                                            flags & SOAPY_SDR_END_BURST, timeoutUs * 1e-6);
        return taken ? taken : SOAPY_SDR_TIMEOUT;
    }

    int readStreamStatus(Stream *, size_t &, int &, long long &, long) override
    {
        if (!world.option(sends ? "tx_status" : "rx_status", 1)) return SOAPY_SDR_NOT_SUPPORTED;
        const string word = world.fault("status");
        if (word != "") return std::stoi(word);
        if (!sends && !world.option("timeouts_underflow")) return SOAPY_SDR_TIMEOUT;
        bool &underflow = sends ? transmitter.underflowed : receiver.timedOut;
        return std::exchange(underflow, false) ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIMEOUT;
    }
};

static SoapySDR::KwargsList find(const Kwargs &args)
{
    if (args.count("dir")) return {};
    return {{{"label", "Fake radio"}, {"serial", "0042"}},
            {{"label", "Fake Pluto"}, {"serial", "0043"}, {"uri", "usb:1.5.5"}}};
}

static SoapySDR::Device *make(const Kwargs &args)
{
    if (!args.count("one_per_process")) return new Fake(args, args.at("dir"));
    static const string first = args.at("dir");
    return new Fake(args, first);
}

static SoapySDR::Registry registration("fake", &find, &make, SOAPY_SDR_ABI_VERSION);
