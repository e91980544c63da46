// A SoapySDR module that passes every call to a virtual device (sdr/virtual/usrp.py) on a loopback port.
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <cstdio>
#include <iterator>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {

using std::string;
using std::to_string;
using Names = std::vector<string>;

struct Answer {
    int code;
    string text;
};

// The device has one, and each stream its own, so that a thread that waits on one holds up no other.
class Connection {
  public:
    explicit Connection(int port) : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        replies_ = fdopen(socket_, "rb");
        if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            fclose(replies_);
            throw std::runtime_error("no match");
        }
    }
    Connection(const Connection &) = delete;
    ~Connection() { fclose(replies_); }

    // If `samples` is given, a positive code is the number of samples that follow the answer.
    Answer call(const string &request, const string &data = "", void *samples = nullptr) const {
        const std::lock_guard<std::mutex> alone(mutex_);
        const string bytes = request + "\n" + data;
        for (size_t at = 0; at < bytes.size();) {
            const ssize_t sent = send(socket_, bytes.data() + at, bytes.size() - at, MSG_NOSIGNAL);
            if (sent <= 0) gone();
            at += sent;
        }
        char buffer[1024];
        if (!fgets(buffer, sizeof buffer, replies_)) gone();
        const string line(buffer);
        const size_t space = line.find(' ');
        const Answer answer{std::stoi(line), line.substr(space + 1, line.size() - space - 2)};
        if (answer.code == THROW) throw std::runtime_error(answer.text);
        if (samples && answer.code > 0 && fread(samples, 8, answer.code, replies_) != size_t(answer.code)) gone();
        return answer;
    }

  private:
    static constexpr int THROW = -100;
    [[noreturn]] static void gone() { throw std::runtime_error("the device is gone"); }

    int socket_;
    FILE *replies_;
    mutable std::mutex mutex_;
};

struct Stream {
    Stream(const string &side, int port) : side(side), line(port) { line.call("stream"); }
    const string side;
    const Connection line;
};

class VirtualUsrp : public SoapySDR::Device {
  public:
    explicit VirtualUsrp(const SoapySDR::Kwargs &args) : port_(std::stoi(args.at("port"))), line_(port_) {
        // UHD's frames, and its default number of them.
        const auto frames = [&](const char *key) { return args.count(key) ? args.at(key) : "16"; };
        call("open " + frames("num_recv_frames") + " " + frames("num_send_frames"));
        if (args.count("serial") && args.at("serial") != get("device serial")) throw std::runtime_error("no match");
        // Like UHD, it talks on standard error.
        fprintf(stderr, "[INFO] [virtual] Detected Device: %s\n", get("device serial").c_str());
    }

    string getHardwareKey() const override { return get("device model"); }
    SoapySDR::Kwargs getHardwareInfo() const override {
        const Names words = list("device about");
        SoapySDR::Kwargs about;
        for (size_t at = 0; at < words.size(); at += 2) about[words[at]] = get("device " + words[at + 1]);
        return about;
    }
    size_t getNumChannels(int d) const override { return std::stoul(get(side(d) + " channels")); }

    void setSampleRate(int d, size_t c, double rate) override { set(side(d, c) + " rate", to_string(rate)); }
    double getSampleRate(int d, size_t c) const override { return std::stod(get(side(d, c) + " rate")); }
    void setFrequency(int d, size_t c, double hz, const SoapySDR::Kwargs &) override {
        set(side(d, c) + " frequency", to_string(hz));
    }
    double getFrequency(int d, size_t c) const override { return std::stod(get(side(d, c) + " frequency")); }
    void setGain(int d, size_t c, double db) override { set(side(d, c) + " gain", to_string(db)); }
    void setGain(int d, size_t c, const string &stage, double db) override {
        set(side(d, c) + " " + stage, to_string(db));
    }
    double getGain(int d, size_t c) const override { return std::stod(get(side(d, c) + " gain")); }
    // As in SoapyUHD there is no getGainMode, so the base class always answers false.
    bool hasGainMode(int d, size_t c) const override { return d == SOAPY_SDR_RX; }
    void setGainMode(int d, size_t c, bool automatic) override { set(side(d, c) + " agc", to_string(automatic)); }
    SoapySDR::Range getGainRange(int d, size_t c) const override { return range(side(d, c) + " gain"); }
    void setBandwidth(int d, size_t c, double hz) override { set(side(d, c) + " bandwidth", to_string(hz)); }
    double getBandwidth(int d, size_t c) const override { return std::stod(get(side(d, c) + " bandwidth")); }
    SoapySDR::RangeList getBandwidthRange(int d, size_t c) const override {
        return {range(side(d, c) + " bandwidths")};
    }
    bool hasFrequencyCorrection(int, size_t) const override { return !list("rx corrections").empty(); }
    void setFrequencyCorrection(int d, size_t c, double ppm) override {
        set(side(d, c) + " correction", to_string(ppm));
    }
    double getFrequencyCorrection(int d, size_t c) const override {
        return std::stod(get(side(d, c) + " correction"));
    }
    void setAntenna(int d, size_t c, const string &name) override { set(side(d, c) + " antenna", name); }
    string getAntenna(int d, size_t c) const override { return get(side(d, c) + " antenna"); }
    Names listAntennas(int d, size_t c) const override { return list(side(d, c) + " antenna"); }

    void setClockSource(const string &name) override { set("device clock", name); }
    string getClockSource() const override { return get("device clock"); }
    Names listClockSources() const override { return list("device clock"); }
    void setTimeSource(const string &name) override { set("device time_source", name); }
    string getTimeSource() const override { return get("device time_source"); }
    Names listSensors() const override { return list("device sensor"); }
    string readSensor(const string &name) const override { return get("device " + name); }
    bool hasHardwareTime(const string &) const override { return true; }
    long long getHardwareTime(const string &) const override { return std::stoll(call("now").text); }
    void setHardwareTime(long long ns, const string &what) override { call("time " + to_string(ns) + " " + what); }

    SoapySDR::Stream *setupStream(int d, const string &format, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        string request = "setup " + side(d, channels.at(0));
        for (const auto &[key, value] : args) request += " " + key + "=" + value;
        call(request);
        return reinterpret_cast<SoapySDR::Stream *>(new Stream(side(d), port_));
    }
    void closeStream(SoapySDR::Stream *stream) override {
        const std::unique_ptr<Stream> closing(&of(stream));
        call("close " + closing->side);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return std::stoul(get("device mtu")); }
    int activateStream(SoapySDR::Stream *stream, int, long long, size_t) override {
        return call("start " + of(stream).side).code;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        return call("stop " + of(stream).side).code;
    }
    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t count, int &flags, long long &ns,
                   long timeoutUs) override {
        const string request = "read " + to_string(count) + " " + to_string(timeoutUs);
        const Answer answer = of(stream).line.call(request, "", buffers[0]);
        if (answer.code > 0) std::istringstream(answer.text) >> flags >> ns;
        return answer.code;
    }
    int writeStream(SoapySDR::Stream *stream, const void *const *buffers, size_t count, int &flags, long long ns,
                    long timeoutUs) override {
        const string samples(static_cast<const char *>(buffers[0]), 8 * count);
        const string when = to_string(flags) + " " + to_string(ns) + " " + to_string(timeoutUs);
        return of(stream).line.call("write " + to_string(count) + " " + when, samples).code;
    }
    int readStreamStatus(SoapySDR::Stream *stream, size_t &, int &, long long &, long) override {
        return of(stream).line.call("status").code;
    }

  private:
    static string side(int direction, size_t channel = 0) {
        return (direction == SOAPY_SDR_TX ? "tx" : "rx") + (channel ? to_string(channel) : "");
    }
    static Stream &of(SoapySDR::Stream *stream) { return *reinterpret_cast<Stream *>(stream); }

    Answer call(const string &request) const { return line_.call(request); }
    string get(const string &what) const { return call("get " + what).text; }
    void set(const string &what, const string &value) { call("set " + what + " " + value); }
    Names list(const string &what) const {
        std::istringstream words(call("list " + what).text);
        return {std::istream_iterator<string>(words), {}};
    }
    SoapySDR::Range range(const string &what) const {
        const Names ends = list(what);
        return {std::stod(ends.at(0)), std::stod(ends.at(1))};
    }

    const int port_;
    const Connection line_;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    return args.count("port") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}
SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new VirtualUsrp(args); }

const SoapySDR::Registry registration("relaylab_virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
