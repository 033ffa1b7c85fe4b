// Turns the text of one kernel into instructions.
#include <algorithm>
#include <regex>
#include <sstream>

#include "program.h"

namespace ptx {
namespace {

std::vector<std::string> split(const std::string& text, const char* separators) {
  std::vector<std::string> parts;
  for (size_t at = 0; (at = text.find_first_not_of(separators, at)) != text.npos;) {
    const size_t end = std::min(text.find_first_of(separators, at), text.size());
    parts.push_back(text.substr(at, end - at));
    at = end;
  }
  return parts;
}

class Parser {
 public:
  Parser(const std::string& module, Kernel& kernel) : kernel_(kernel) {
    static const std::regex shared(R"(\.extern \.shared .* (\S+)\[\];)");
    const std::string preamble = module.substr(0, module.find(".entry"));
    for (std::sregex_iterator i(preamble.begin(), preamble.end(), shared), end; i != end; ++i) {
      symbols_[(*i)[1]] = kSharedBase;
    }
  }

  void read_header(const std::string& header) {
    static const std::regex parameter(
        R"(\.param (?:\.align (\d+) )?\.[a-z](\d+) (\w+)(?:\[(\d+))?)");
    int offset = 0;
    for (std::sregex_iterator i(header.begin(), header.end(), parameter), end; i != end; ++i) {
      const int item = std::stoi((*i)[2]) / 8, align = (*i)[1].matched ? std::stoi((*i)[1]) : item;
      const int bytes = item * ((*i)[4].matched ? std::stoi((*i)[4]) : 1);
      offset = (offset + align - 1) / align * align;
      symbols_[(*i)[3]] = offset;
      kernel_.parameters.emplace_back(offset, bytes);
      offset += bytes;
    }
    const size_t limit = header.find(".maxntid");
    if (limit != header.npos) kernel_.max_threads = std::stoi(header.substr(limit + 8));
  }

  void read_line(const std::string& line, int number) {
    for (std::string statement : split(line.substr(0, line.find("//")), ";")) {
      statement.erase(0, statement.find_first_not_of(" \t{}"));
      if (statement.empty() || statement.starts_with(".reg") || statement.starts_with(".pragma") ||
          statement.starts_with(".loc\t") || statement.starts_with(".loc ")) {
        continue;
      }
      if (statement.back() == ':') {
        labels_[statement.substr(0, statement.size() - 1)] = kernel_.code.size();
        continue;
      }
      kernel_.text.push_back(statement);
      kernel_.code.push_back(instruction(statement));
      kernel_.code.back().line = number;
    }
  }

  void link() {
    for (const auto& [at, label] : branches_) kernel_.code[at].target = labels_.at(label);
  }

 private:
  Instruction instruction(std::string text) {
    Instruction result;
    const auto take_word = [&] {
      const size_t end = std::min(text.find_first_of(" \t"), text.size());
      const std::string word = text.substr(0, end);
      text.erase(0, text.find_first_not_of(" \t", end));
      return word;
    };
    if (text[0] == '@') {
      result.guard_negated = text[1] == '!';
      result.guard = operand(take_word().substr(1 + result.guard_negated));
    }
    const std::string name = take_word();
    const Opcode opcode = split(name, ".");
    if (opcode[0] == "bra") {
      branches_[kernel_.code.size()] = take_word();
      result.flow = Flow::kBranch;
    } else if (opcode[0] == "ret") {
      result.flow = Flow::kReturn;
    } else if (name == "bar.sync" && text == "0" && result.guard < 0) {
      result.flow = Flow::kBarrier;
    } else {
      const std::string& op = opcode[0];
      const bool only_writes_memory = op == "st" || op == "red" || op == "cp";
      read_operands(text, !only_writes_memory && op != "bar" && op != "prefetch", result);
      result.run = decode_memory(opcode);
      if (!result.run) result.run = decode_collective(opcode);
      if (!result.run) result.run = decode_tensor(opcode);
      if (!result.run) result.run = decode_arithmetic(opcode, result);
      if (!result.run) throw Unsupported("unknown instruction: " + kernel_.text.back());
    }
    return result;
  }

  void read_operands(const std::string& text, bool has_outputs, Instruction& result) {
    const size_t cut = !has_outputs ? 0 : text.find(text[0] == '{' ? '}' : ',');
    const auto outputs = split(text.substr(0, cut), " \t,{}|");
    const auto inputs = split(text.substr(cut), " \t,{}");
    if (outputs.size() > std::size(result.out) || inputs.size() > std::size(result.in)) {
      throw Unsupported("too many operands: " + kernel_.text.back());
    }
    for (const std::string& word : outputs) result.out[result.outputs++] = operand(word);
    for (std::string word : inputs) {
      if (word[0] == '[') {
        const auto parts = split(word, "[+]");
        word = parts[0];
        if (parts.size() > 1) result.offset = std::stoll(parts[1]);
      }
      result.in[result.inputs++] = operand(word);
    }
  }

  int operand(const std::string& word) {
    static const std::map<std::string, int> specials = {{"%tid.x", kThreadIndex},
                                                        {"%ntid.x", kBlockSize},
                                                        {"%ctaid.x", kBlockIndex},
                                                        {"%nctaid.x", kGridSize}};
    if (specials.contains(word)) return specials.at(word);
    if (symbols_.contains(word)) return constant(symbols_[word]);
    if (word.starts_with("0f") || word.starts_with("0d")) {
      return constant(std::stoull(word.substr(2), nullptr, 16));
    }
    if (word[0] == '-' || isdigit(word[0])) return constant(std::stoull(word, nullptr, 0));
    if (word != "tmp" && !(word[0] == '%' && isdigit(word.back()))) {
      throw Unsupported("unknown operand " + word + " in: " + kernel_.text.back());
    }
    const auto [place, added] = registers_.emplace(word, kernel_.registers);
    kernel_.registers += added;
    return place->second;
  }

  int constant(uint64_t bits) {
    const auto [place, added] = constants_.emplace(bits, kernel_.registers);
    if (added) kernel_.constants[kernel_.registers++] = bits;
    return place->second;
  }

  Kernel& kernel_;
  std::map<std::string, int> registers_, labels_, symbols_;
  std::map<uint64_t, int> constants_;
  std::map<int, std::string> branches_;
};

}  // namespace

Kernel parse(const std::string& module, const std::string& name) {
  const size_t start = module.find(".entry " + name + "(");
  if (start == module.npos) throw Unsupported("there is no PTX for " + name);
  const size_t body = module.find("\n{", start);
  Kernel kernel{name};
  Parser parser(module, kernel);
  parser.read_header(module.substr(start, body - start));
  std::istringstream lines(module.substr(body + 1));
  int number = 2 + std::count(module.begin(), module.begin() + body, '\n'), depth = 0;
  for (std::string line; std::getline(lines, line); ++number) {
    parser.read_line(line, number);
    depth += std::ranges::count(line, '{') - std::ranges::count(line, '}');
    if (depth == 0) break;
  }
  parser.link();
  find_meeting_points(kernel);
  share_registers(kernel);
  return kernel;
}

}  // namespace ptx
