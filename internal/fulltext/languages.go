package fulltext

import (
	"github.com/blevesearch/snowballstem/arabic"
	"github.com/blevesearch/snowballstem/danish"
	"github.com/blevesearch/snowballstem/dutch"
	"github.com/blevesearch/snowballstem/english"
	"github.com/blevesearch/snowballstem/finnish"
	"github.com/blevesearch/snowballstem/french"
	"github.com/blevesearch/snowballstem/german"
	"github.com/blevesearch/snowballstem/hungarian"
	"github.com/blevesearch/snowballstem/irish"
	"github.com/blevesearch/snowballstem/italian"
	"github.com/blevesearch/snowballstem/norwegian"
	"github.com/blevesearch/snowballstem/portuguese"
	"github.com/blevesearch/snowballstem/romanian"
	"github.com/blevesearch/snowballstem/russian"
	"github.com/blevesearch/snowballstem/spanish"
	"github.com/blevesearch/snowballstem/swedish"
	"github.com/blevesearch/snowballstem/tamil"
	"github.com/blevesearch/snowballstem/turkish"
)

// The stop words are each language's articles, pronouns, auxiliaries and
// commonest prepositions and conjunctions.
var grammars = []*grammar{
	{
		name: "english", code: "en", stem: english.Stem, apostrophes: true,
		endings: `y ies ed ing ings ly ally ingly edly ity ities ility ality ivity ion ation ization ational ator ate al ical ic
			ance ence ancy ency ant ent ment ement able ible ive ative ize izer ism ous ously ful fully ness iness er`,
		stopWords: `a an the this that these those some any each such no not
			i me my we our you your he him his she her it its they them their there
			what which who whom whose when where why how
			am is are was were be been being do does did has have had can could shall should will would may might must
			about as at by for from in into of on onto to upon with and but if nor or so than then also very`,
	},
	{name: "none", code: "simple"},
	{
		name: "arabic", code: "ar", stem: arabic.Stem, endings: "ة ات ون ين ان ها هم",
		stopWords: "في من إلى على عن مع و أو ثم أن إن لا ما لم لن قد هو هي هم هذا هذه ذلك تلك الذي التي كان كانت",
	},
	{
		name: "danish", code: "da", stem: danish.Stem, respell: foldDoubleA, endings: "en et er ene erne ede ende hed heden lig",
		stopWords: "en et den det de jeg du han hun vi sig sin er var har havde af at for fra i med om på til ved og eller men som der ikke hvad",
	},
	{
		name: "dutch", code: "nl", stem: dutch.Stem, endings: "en ende ing ingen heid heden lijk baar ig",
		stopWords: "de het een dit dat die deze ik je hij zij ze we er is zijn was heeft wordt aan bij in met naar om op te uit van voor en of maar als niet wat",
	},
	{
		name: "finnish", code: "fi", stem: finnish.Stem, endings: "ssa sta lla lta lle ksi en in an at",
		stopWords: "minä sinä hän me te he se ne tämä tuo joka mikä on ovat oli olla ei ja tai mutta että jos kun kuin myös kanssa",
	},
	{
		name: "french", code: "fr", stem: french.Stem, accentedEndings: "ée ées ité ités èrent ière ières",
		endings: "es er ez ée ait aient ant ation ateur ement ité ique isme iste able euse eux aux ive ance ence",
		stopWords: `le la les l un une des du de d ce cet cette ces c je j tu il elle on nous vous ils elles se s me m te t y en son sa ses leur
			est sont a ont à au aux avec dans par pour sur et ou mais que qu qui ne n pas`,
	},
	{
		name: "german", code: "de", stem: german.Stem, respell: foldUmlauts, endings: "em en er ern es est end ung ungen ig isch lich heit keit",
		stopWords: `der die das den dem des ein eine einen einem einer eines ich du er sie es wir ihr sich ist sind war hat haben wird werden
			an am auf aus bei für im in mit nach von vom zu zum zur und oder aber als dass auch nicht was wie`,
	},
	{
		name: "hungarian", code: "hu", stem: hungarian.Stem, stemsAccented: true, endings: "ak ek ok ban ben nak nek val vel hoz ra re",
		stopWords: "a az egy ez én te ő mi ti ők van volt nem és vagy de hogy ha is mint meg aki ami",
	},
	{
		name: "irish", code: "ga", stem: irish.Stem, accentedEndings: "íocht íochta úil", endings: "acht eacht adh eadh aimid",
		stopWords: "an na a mé tú sé sí siad is tá bhí ní ag ar as de do faoi go i le ó agus nó ach seo sin",
	},
	{
		name: "italian", code: "it", stem: italian.Stem, accentedEndings: "ità erà irà",
		endings: "are ere ire ato ito ando endo azione azioni atore mente amento ità ico ismo ista abile oso ivo anza enza",
		stopWords: `il lo la i gli le l un uno una io tu lui lei noi voi si ci è sono ha hanno a al alla all da dal dalla dall di d del della dell dei delle
			in nel nella nell con su sul per tra e ed o ma che non come`,
	},
	{
		name: "norwegian", code: "no", stem: norwegian.Stem, respell: foldDoubleA, endings: "en et er ene ede ende het heten lig",
		stopWords: "en ei et den det de jeg du han hun vi seg sin er var har hadde av at for fra i med om på til ved å og eller men som ikke hva",
	},
	{
		name: "portuguese", code: "pt", stem: portuguese.Stem, accentedEndings: "ção ções ável ível ência ências ância",
		endings:   "ar er ir ado ido ando endo ação ações ador mente amento idade ico ismo ista ável oso ivo ência",
		stopWords: "o a os as um uma eu tu ele ela nós se seu sua é são foi tem ao de do da dos das em no na nos nas com para por pelo pela e ou mas que não como",
	},
	{
		name: "romanian", code: "ro", stem: romanian.Stem, stemsAccented: true, endings: "ul ului ele elor ilor are itate ism ist",
		stopWords: "un o unei unui al a ai ale eu tu el ea noi voi ei se este sunt fost are au cu de din în la pe pentru și sau dar că să care ce nu",
	},
	{
		name: "russian", code: "ru", stem: russian.Stem, endings: "ый ий ой ая ое ые ого ому ыми ов ами ах ом ия ть ать ить ет ость",
		stopWords: "я ты он она оно мы вы они его её их это этот был была было были в во для до за из к на о об от по при с со у и а но или что как не бы же ли",
	},
	{
		name: "spanish", code: "es", stem: spanish.Stem, accentedEndings: "ación ución ía ías ían ió",
		endings:   "ar er ir ado ido ando iendo ación aciones ador mente amiento idad ico ismo ista able oso ivo ancia encia",
		stopWords: "el la los las lo un una unos unas yo tú él ella se le su sus este esta es son fue ha han a al con de del en para por y e o pero que no como",
	},
	{
		name: "swedish", code: "sv", stem: swedish.Stem, endings: "en ar er or arna erna orna ade ande het heten lig",
		stopWords: "en ett den det de jag du han hon vi sig sin är var har hade av att för från i med om på till vid och eller men som inte vad",
	},
	{name: "tamil", code: "ta", stem: tamil.Stem, endings: "கள்", stopWords: "ஒரு இந்த அந்த இது அது மற்றும் அல்லது என்று என"},
	{
		name: "turkish", code: "tr", stem: turkish.Stem, stemsAccented: true, endings: "lar ler da de dan den ın in",
		stopWords: "bir bu şu o ben sen biz siz onlar ve veya ama ile için gibi da de ki mi ne",
	},
}
