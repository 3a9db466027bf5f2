// What the fake radio shares with its test: options, a clock, and files in a folder.
#pragma once
#include <SoapySDR/Types.hpp>

#include <fcntl.h>
#include <time.h>
#include <unistd.h>

#include <complex>
#include <cstdio>
#include <stdexcept>

using Sample = std::complex<float>;
using std::string;

inline double now()
{
    timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

inline void sleepFor(double seconds)
{
    if (seconds > 0) usleep(seconds * 1e6);
}

struct World
{
    const SoapySDR::Kwargs args;
    const string dir;

    string text(const string &key, const string &otherwise = "") const
    {
        return args.count(key) ? args.at(key) : otherwise;
    }

    double option(const string &key, double otherwise = 0) const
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
};
