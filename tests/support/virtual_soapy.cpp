// A SoapySDR module that passes every call to a virtual USRP (sdr/virtual/usrp.py) on a loopback port.
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <cstdio>
#include <iterator>
#include <sstream>
#include <stdexcept>

namespace {

using std::string;
using std::to_string;
using Names = std::vector<string>;

class VirtualUsrp : public SoapySDR::Device {
  public:
    explicit VirtualUsrp(const SoapySDR::Kwargs &args) : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(std::stoi(args.at("port")));
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        replies_ = fdopen(socket_, "rb");
        const bool reached = connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) == 0;
        if (!reached || (args.count("serial") && args.at("serial") != get("device serial"))) {
            fclose(replies_);
            throw std::runtime_error("no match");
        }
    }
    ~VirtualUsrp() override { fclose(replies_); }

    string getHardwareKey() const override { return "relaylab virtual USRP"; }
    SoapySDR::Kwargs getHardwareInfo() const override {
        return {{"mboard_serial", get("device serial")}, {"fw_version", "virtual"}};
    }
    size_t getNumChannels(int) const override { return 1; }

    void setSampleRate(int d, size_t, double rate) override { set(side(d) + " rate", to_string(rate)); }
    double getSampleRate(int d, size_t) const override { return std::stod(get(side(d) + " rate")); }
    void setFrequency(int d, size_t, double hz, const SoapySDR::Kwargs &) override {
        set(side(d) + " frequency", to_string(hz));
    }
    double getFrequency(int d, size_t) const override { return std::stod(get(side(d) + " frequency")); }
    void setGain(int d, size_t, double db) override { set(side(d) + " gain", to_string(db)); }
    double getGain(int d, size_t) const override { return std::stod(get(side(d) + " gain")); }
    SoapySDR::Range getGainRange(int d, size_t) const override { return {0, d == SOAPY_SDR_TX ? 89.75 : 76}; }
    void setAntenna(int d, size_t, const string &name) override { set(side(d) + " antenna", name); }
    string getAntenna(int d, size_t) const override { return get(side(d) + " antenna"); }
    Names listAntennas(int d, size_t) const override { return list(side(d) + " antenna"); }

    void setClockSource(const string &name) override { set("device clock", name); }
    string getClockSource() const override { return get("device clock"); }
    Names listClockSources() const override { return list("device clock"); }
    void setTimeSource(const string &name) override { set("device time_source", name); }
    string getTimeSource() const override { return get("device time_source"); }
    Names listSensors() const override { return {"ref_locked"}; }
    string readSensor(const string &name) const override { return get("device " + name); }
    bool hasHardwareTime(const string &) const override { return true; }
    void setHardwareTime(long long ns, const string &what) override { call("time " + to_string(ns) + " " + what); }

    SoapySDR::Stream *setupStream(int d, const string &format, const std::vector<size_t> &,
                                  const SoapySDR::Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        return reinterpret_cast<SoapySDR::Stream *>(new string(side(d)));
    }
    void closeStream(SoapySDR::Stream *stream) override {
        const string name = side(stream);
        delete reinterpret_cast<string *>(stream);
        call("close " + name);
    }
    int activateStream(SoapySDR::Stream *stream, int, long long, size_t) override {
        return call("start " + side(stream)).code;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        return call("stop " + side(stream)).code;
    }
    int readStream(SoapySDR::Stream *, void *const *buffers, size_t count, int &flags, long long &ns,
                   long timeoutUs) override {
        const Answer answer = call("read " + to_string(count) + " " + to_string(timeoutUs));
        if (answer.code <= 0) return answer.code;
        std::istringstream(answer.text) >> flags >> ns;
        if (fread(buffers[0], 8, answer.code, replies_) != size_t(answer.code)) gone();
        return answer.code;
    }
    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t count, int &flags, long long ns,
                    long) override {
        const string samples(static_cast<const char *>(buffers[0]), 8 * count);
        return call("write " + to_string(count) + " " + to_string(flags) + " " + to_string(ns), samples).code;
    }
    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        return call("status").code;
    }

  private:
    struct Answer {
        int code;
        string text;
    };
    static constexpr int THROW = -100;

    static string side(int direction) { return direction == SOAPY_SDR_TX ? "tx" : "rx"; }
    static string side(SoapySDR::Stream *stream) { return *reinterpret_cast<string *>(stream); }
    [[noreturn]] static void gone() { throw std::runtime_error("the device is gone"); }

    Answer call(const string &request, const string &data = "") const {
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
        return answer;
    }
    string get(const string &what) const { return call("get " + what).text; }
    void set(const string &what, const string &value) { call("set " + what + " " + value); }
    Names list(const string &what) const {
        std::istringstream words(call("list " + what).text);
        return {std::istream_iterator<string>(words), {}};
    }

    int socket_;
    FILE *replies_;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    return args.count("port") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}
SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new VirtualUsrp(args); }

const SoapySDR::Registry registration("relaylab_virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
