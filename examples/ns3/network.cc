// A Wi-Fi network in ns-3, run in real time, with secondary users that a cbs station commands.
//
// Standard output is what a monitor-mode card would capture. Each argument is a pipe from one
// examples/minimal_agent.py, which prints its SU's powers. Standard error gets the PU's goodput.

#include <fcntl.h>
#include <unistd.h>

#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <thread>

#include "ns3/ampdu-subframe-header.h"
#include "ns3/command-line.h"
#include "ns3/constant-position-mobility-model.h"
#include "ns3/double.h"
#include "ns3/multi-model-spectrum-channel.h"
#include "ns3/non-communicating-net-device.h"
#include "ns3/packet-socket-client.h"
#include "ns3/packet-socket-helper.h"
#include "ns3/packet-socket-server.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/simulator.h"
#include "ns3/spectrum-wifi-helper.h"
#include "ns3/ssid.h"
#include "ns3/string.h"
#include "ns3/uinteger.h"
#include "ns3/waveform-generator.h"
#include "ns3/wifi-net-device.h"

using namespace ns3;

const double STEP_S = 0.004, SETTLED_S = 1.5, GIVE_UP_S = 120;
const double LOW_HZ = 5170e6, HIGH_HZ = 5190e6;  // Channel 36.
const Vector ACCESS_POINT(0, 0, 0), CLIENT(10, 0, 0), MONITOR(3, 2, 0);
const Vector SU_PLACES[] = {{25, 0, 0}, {20, 23, 0}, {35, -38, 0}};
const uint32_t SNAP_BYTES = 96, FCS_BYTES = 4;

double WallClockS()
{
    return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

// Collects a step's frames as pcap records with radiotap headers, as radiotap.org defines them.
struct Capture
{
    double originS = 0;  // The wall clock at ns-3's time 0.
    std::string bytes;

    template <typename Number> static void Put(std::string& to, Number value)
    {
        to.append(reinterpret_cast<char*>(&value), sizeof value);
    }

    Capture()
    {
        for (uint32_t word : {0xa1b2c3d4u, 0x00040002u, 0u, 0u, 256u, 127u})
            Put(bytes, word);
    }

    static std::string Radiotap(const WifiTxVector& how, const MpduInfo& place)
    {
        bool ht = how.GetModulationClass() == WIFI_MOD_CLASS_HT, inAmpdu = place.type != NORMAL_MPDU;
        std::string header;
        Put<uint16_t>(header, 0);
        Put<uint16_t>(header, inAmpdu ? 20 : 12);
        Put<uint32_t>(header, (ht ? 1 << 19 : 1 << 2) | (inAmpdu ? 1 << 20 : 0));
        if (ht)  // The width, the index and the guard interval are known.
            Put<uint32_t>(header, 7 | (how.GetGuardInterval() == 400) << 10 | how.GetMode().GetMcsValue() << 16);
        else
            Put<uint32_t>(header, how.GetMode().GetDataRate(how) / 500000);
        if (inAmpdu)
            Put<uint64_t>(header, place.mpduRefNumber);
        return header;
    }

    void Hear(Ptr<const Packet> packet, uint16_t, WifiTxVector how, MpduInfo place, SignalNoiseDbm, uint16_t)
    {
        AmpduSubframeHeader delimiter;
        uint32_t skipped = place.type == NORMAL_MPDU ? 0 : packet->PeekHeader(delimiter);
        uint32_t length = (skipped ? delimiter.GetLength() : packet->GetSize()) - FCS_BYTES;
        uint8_t start[SNAP_BYTES + 4];
        packet->CopyData(start, sizeof start);
        std::string record = Radiotap(how, place);
        uint32_t whole = record.size() + length;
        record.append(reinterpret_cast<char*>(start + skipped), std::min(length, SNAP_BYTES));
        uint64_t stampUs = 1e6 * (originS + Simulator::Now().GetSeconds());
        for (uint64_t word : {stampUs / 1000000, stampUs % 1000000, uint64_t(record.size()), uint64_t(whole)})
            Put<uint32_t>(bytes, word);
        bytes += record;
    }

    void Release()
    {
        std::fwrite(bytes.data(), 1, bytes.size(), stdout);
        std::fflush(stdout);
        bytes.clear();
    }
};

Ptr<Node> NodeAt(Vector position)
{
    auto node = CreateObject<Node>();
    node->AggregateObject(CreateObject<ConstantPositionMobilityModel>());
    node->GetObject<MobilityModel>()->SetPosition(position);
    return node;
}

// An SU's radio: noise across the channel, which stops by itself when its power is no longer valid.
struct SuRadio
{
    int pipe;
    Ptr<SpectrumValue> density;
    Ptr<WaveformGenerator> generator = CreateObject<WaveformGenerator>();
    std::string unread;
    double powerMw = 0, validUntilS = 0;

    SuRadio(const std::string& path, Vector position, Ptr<SpectrumChannel> channel)
        : pipe(open(path.c_str(), O_RDONLY | O_NONBLOCK))
    {
        NS_ABORT_MSG_IF(pipe < 0, "cannot read " << path);
        static auto band = Create<SpectrumModel>(Bands{{LOW_HZ, (LOW_HZ + HIGH_HZ) / 2, HIGH_HZ}});
        density = Create<SpectrumValue>(band);
        auto node = NodeAt(position);
        auto device = CreateObject<NonCommunicatingNetDevice>();
        node->AddDevice(device);
        generator->SetDevice(device);
        generator->SetMobility(node->GetObject<MobilityModel>());
        generator->SetChannel(channel);
        generator->SetTxPowerSpectralDensity(density);
        generator->SetPeriod(Seconds(STEP_S));
        generator->SetDutyCycle(1);
        generator->Start();
    }

    // Takes what the agent has printed, and returns the power of the next step.
    double Follow(double nowS)
    {
        char chunk[4096];
        for (ssize_t size; (size = read(pipe, chunk, sizeof chunk)) > 0;)
            unread.append(chunk, size);
        for (size_t end; (end = unread.find('\n')) != std::string::npos; unread.erase(0, end + 1))
        {
            double validS = 0;
            std::sscanf(unread.c_str(), R"({"power_mw": %lf, "valid_for_s": %lf)", &powerMw, &validS);
            validUntilS = nowS + validS;
        }
        double sentMw = nowS < validUntilS ? powerMw : 0;
        *density = 1e-3 * sentMw / (HIGH_HZ - LOW_HZ);
        return sentMw;
    }
};

// The access point always has packets for its client. Returns the program that receives them.
Ptr<Application> StartDownload(Ptr<NetDevice> from, Ptr<NetDevice> to)
{
    PacketSocketAddress address;
    address.SetSingleDevice(0);
    address.SetPhysicalAddress(to->GetAddress());
    address.SetProtocol(1);
    auto sender = CreateObjectWithAttributes<PacketSocketClient>(
        "PacketSize", UintegerValue(1500), "MaxPackets", UintegerValue(0), "Interval", TimeValue(MicroSeconds(185)));
    sender->SetRemote(address);
    sender->SetStartTime(Seconds(0.5));
    auto sink = CreateObject<PacketSocketServer>();
    sink->SetLocal(address);
    PacketSocketHelper().Install(NodeContainer(from->GetNode(), to->GetNode()));
    from->GetNode()->AddApplication(sender);
    to->GetNode()->AddApplication(sink);
    return sink;
}

double deliveredBits = 0;

void CountDelivery(Ptr<const Packet> packet, const Address&)
{
    deliveredBits += 8 * packet->GetSize();
}

// Runs until the SUs have been on for so long, and says what the PU kept.
int Run(Capture& capture, std::vector<SuRadio>& sus, double seconds)
{
    double settledBits = 0, firstBits = 0, firstS = INFINITY, lineBits = 0, onSteps = 0;
    const int stepsPerLine = std::lround(1 / STEP_S);
    double nowS = 0;
    for (int step = 1; nowS < firstS + seconds; step++)
    {
        if (nowS > GIVE_UP_S && firstS == INFINITY)
            return std::fprintf(stderr, "no SU transmitted; see station.log\n"), 1;
        // If this program or its reader falls behind, the network stands still meanwhile.
        if (WallClockS() - capture.originS > nowS + STEP_S)
            capture.originS = WallClockS() - nowS;
        std::string powers;
        bool on = false;
        for (SuRadio& su : sus)
        {
            double powerMw = su.Follow(WallClockS());
            on |= powerMw > 0;
            powers += powerMw > 0 ? " " + std::to_string(std::lround(10 * std::log10(powerMw))) : " off";
        }
        onSteps += on;
        if (nowS <= SETTLED_S)
            settledBits = deliveredBits;
        if (on && firstS == INFINITY)
            firstS = nowS, firstBits = deliveredBits;
        Simulator::Stop(Seconds(STEP_S));
        Simulator::Run();
        nowS = Simulator::Now().GetSeconds();
        std::this_thread::sleep_for(std::chrono::duration<double>(capture.originS + nowS - WallClockS()));
        capture.Release();
        if (step % stepsPerLine == 0)
        {
            std::fprintf(stderr, "%4.0f s  PU %4.1f Mbit/s  SUs, dBm:%s\n", nowS, (deliveredBits - lineBits) / 1e6, powers.c_str());
            lineBits = deliveredBits;
        }
    }
    double aloneBps = (firstBits - settledBits) / (firstS - SETTLED_S);
    std::fprintf(stderr, "The PU kept %.3f of its %.1f Mbit/s, with the SUs on for %.3f of the time.\n",
                 (deliveredBits - firstBits) / (nowS - firstS) / aloneBps, aloneBps / 1e6, onSteps * STEP_S / (nowS - firstS));
    return 0;
}

int main(int argc, char** argv)
{
    std::string control = "MinstrelHt";
    double seconds = 60;
    CommandLine arguments;
    arguments.AddValue("control", "MinstrelHt, Ideal or ThompsonSampling on 802.11n; Aarf, Arf or Minstrel on 802.11a", control);
    arguments.AddValue("seconds", "how long to go on after the first SU transmits", seconds);
    arguments.Parse(argc, argv);
    NS_ABORT_MSG_IF(arguments.GetNExtraNonOptions() != std::size(SU_PLACES), "expected a pipe from each of 3 agents");

    auto channel = CreateObject<MultiModelSpectrumChannel>();
    channel->AddPropagationLossModel(CreateObject<LogDistancePropagationLossModel>());
    SpectrumWifiPhyHelper phy;
    phy.SetChannel(channel);
    phy.Set("ChannelSettings", StringValue("{36, 20, BAND_5GHZ, 0}"));
    phy.Set("CcaSensitivity", DoubleValue(-62));  // The standard's level for energy that is not Wi-Fi.
    WifiHelper wifi;
    bool ht = control == "MinstrelHt" || control == "Ideal" || control == "ThompsonSampling";
    wifi.SetStandard(ht ? WIFI_STANDARD_80211n : WIFI_STANDARD_80211a);
    wifi.SetRemoteStationManager("ns3::" + control + "WifiManager");
    // ns-3 gives addresses in this order, from 00:00:00:00:00:01.
    auto install = [&](const char* role, const char* network, Vector position) {
        WifiMacHelper mac;
        mac.SetType(role, "Ssid", SsidValue(Ssid(network)));
        return DynamicCast<WifiNetDevice>(wifi.Install(phy, mac, NodeAt(position)).Get(0));
    };
    auto accessPoint = install("ns3::ApWifiMac", "lab", ACCESS_POINT);
    auto client = install("ns3::StaWifiMac", "lab", CLIENT);
    auto monitor = install("ns3::StaWifiMac", "never joins", MONITOR);

    Capture capture;
    monitor->GetPhy()->TraceConnectWithoutContext("MonitorSnifferRx", MakeCallback(&Capture::Hear, &capture));
    StartDownload(accessPoint, client)->TraceConnectWithoutContext("Rx", MakeCallback(&CountDelivery));
    std::vector<SuRadio> sus;
    for (Vector place : SU_PLACES)
        sus.emplace_back(arguments.GetExtraNonOption(sus.size()), place, channel);
    return Run(capture, sus, seconds);
}
